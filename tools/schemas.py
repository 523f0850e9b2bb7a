"""`make schemas`: JSON Schemas of the two file formats, for editors."""

import json
from typing import Any

from pydantic import BaseModel

from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.organization import OrganizationsFile
from tools import ROOT


def schemas() -> dict[str, str]:
    """The text of each, by file name."""
    plans, organizations = _schema(Catalogue), _schema(OrganizationsFile)
    organizations["patternProperties"] = {"^x-": {"description": "Free for YAML anchors."}}
    return {
        "plans.schema.json": json.dumps(plans, indent=2) + "\n",
        "organizations.schema.json": json.dumps(organizations, indent=2) + "\n",
    }


def _schema(model: type[BaseModel]) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_closed(model.model_json_schema())}


def _closed(node: Any) -> Any:
    """pydantic describes the keys of a mapping by a pattern, but lets keys that miss it through unchecked."""
    if not isinstance(node, dict):
        return node
    closed = {key: _closed(value) for key, value in node.items()}
    return {**closed, "additionalProperties": False} if "patternProperties" in node else closed


if __name__ == "__main__":
    for name, text in schemas().items():
        (ROOT / "schemas" / name).write_text(text)
