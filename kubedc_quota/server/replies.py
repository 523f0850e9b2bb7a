"""The base of every reply's model, and the body of an error, which the API and the webhook both send."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel

from kubedc_quota.server.errors import ErrorCode


class ApiModel(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        populate_by_name=True,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


class Fault(ApiModel):
    code: ErrorCode
    message: str
    details: dict[str, Any] | None


class Failure(ApiModel):
    success: Literal[False] = False
    error: Fault
