"""Compares two models field by field, under the dotted names that people write in the files."""

from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from pydantic import BaseModel

from kubedc_quota.quota.fields import format_number


class FieldChange(NamedTuple):
    field: str
    before: str | None
    after: str | None


def flatten(value: object, prefix: str = "", *, known_only: bool = False) -> dict[str, Any]:
    """Maps each dotted field name to its value.

    Fields that are not set are left out. `known_only` also leaves out the extra fields that a model only passes on.
    """
    if isinstance(value, BaseModel):
        known = {field.alias or name: getattr(value, name) for name, field in type(value).model_fields.items()}
        value = known if known_only else known | (value.model_extra or {})
    if not isinstance(value, Mapping):
        return {} if value is None or value in ("", []) else {prefix: value}
    return {
        path: leaf
        for key, child in value.items()
        for path, leaf in flatten(child, f"{prefix}.{key}" if prefix else key, known_only=known_only).items()
    }


def changed_fields(before: Mapping[str, object], after: Mapping[str, object]) -> tuple[FieldChange, ...]:
    """Compares by value, so `8000m` in place of `8` is no change."""
    return tuple(
        FieldChange(field, _as_text(before.get(field)), _as_text(after.get(field)))
        for field in {**before, **after}
        if before.get(field) != after.get(field)
    )


def _as_text(value: object) -> str | None:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Fraction | Decimal):
        return format_number(value)
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return None if value is None else str(value)
