"""`make schemas`: JSON Schemas of the two file formats, for editors."""

import ast
import inspect
import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pydantic import BaseModel

from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.fields import Model
from kubedc_quota.quota.organization import OrganizationsFile
from tools import ROOT


def schemas() -> dict[str, str]:
    """Returns the text of each schema, by file name."""
    plans, organizations = _schema(Catalogue), _schema(OrganizationsFile)
    organizations["patternProperties"] = {"^x-": {"description": "Free for YAML anchors."}}
    # A plan that extends another lists only the fields that differ, so only `quotactl validate` can check it.
    plans["$defs"]["Plan"] = {"anyOf": [plans["$defs"]["Plan"], {"type": "object", "required": ["extends"]}]}
    return {
        "plans.schema.json": json.dumps(plans, indent=2) + "\n",
        "organizations.schema.json": json.dumps(organizations, indent=2) + "\n",
    }


def _schema(model: type[BaseModel]) -> dict[str, Any]:
    schema = model.model_json_schema()
    described = {model.__name__: schema, **schema["$defs"]}
    for subclass in _subclasses(Model):
        if subclass.__name__ in described:
            for name, text in _field_docstrings(subclass):
                described[subclass.__name__]["properties"][subclass.model_fields[name].alias]["description"] = text
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_without_unknown_keys(schema)}


def _subclasses(model: type[Model]) -> list[type[Model]]:
    return [descendant for child in model.__subclasses__() for descendant in (child, *_subclasses(child))]


def _field_docstrings(model: type[Model]) -> Iterator[tuple[str, str]]:
    """pydantic can read a field's docstring itself, but it would parse the source at every start of quotactl."""
    for base in (ancestor for ancestor in reversed(model.__mro__) if issubclass(ancestor, Model)):
        [definition] = ast.parse(inspect.getsource(base)).body
        assert isinstance(definition, ast.ClassDef)
        for pair in pairwise(definition.body):
            match pair:
                case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    yield name, inspect.cleandoc(text)


def _without_unknown_keys(node: Any) -> Any:
    """Forbids the keys of a mapping that do not match its pattern. pydantic's own schema would allow them unchecked."""
    if not isinstance(node, dict):
        return node
    strict = {key: _without_unknown_keys(value) for key, value in node.items()}
    return {**strict, "additionalProperties": False} if "patternProperties" in node else strict


if __name__ == "__main__":
    for name, text in schemas().items():
        (ROOT / "schemas" / name).write_text(text)
