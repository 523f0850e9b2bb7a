"""Overrides: limits that are agreed with one organization, and replace those of its plan."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationError, WithJsonSchema
from pydantic_core import InitErrorDetails

from kubedc_quota.quota.catalogue import LimitRange, Plan
from kubedc_quota.quota.catalogue_checks import ASCENDING
from kubedc_quota.quota.fields import QUANTITY_SCHEMA, parse_allowance, parse_bytes, parse_count, parse_cpu, text_of
from kubedc_quota.quota.quantity import GI, LARGEST, Quantity
from kubedc_quota.quota.quota_keys import PLAN_FIELDS, parse_amount, parse_extra_key
from kubedc_quota.quota.spelling import near_miss, unknown

PUBLIC_IPS = "publicIps"
OBJECT_STORAGE = "objectStorage"
MAX_BUCKETS = "maxBuckets"
LIMIT_RANGE = "limitRange."
UNLIMITED = "unlimited"
MAX_OVERRIDES = 200

Overrides = Mapping[str, Quantity | None]
"""Limits by HRQ key, `objectStorage`, `publicIps`, `maxBuckets` or `limitRange.<field>`. None means unlimited."""

RANGE_FIELDS = {f"{LIMIT_RANGE}{field.alias}": name for name, field in LimitRange.model_fields.items()}

_OUTSIDE_HRQ = (OBJECT_STORAGE, PUBLIC_IPS, MAX_BUCKETS)
_LIMIT_SCHEMA = {"anyOf": [QUANTITY_SCHEMA, {"const": UNLIMITED}]}


def parse_overrides(entries: object) -> Overrides:
    if not isinstance(entries, dict) or len(entries) > MAX_OVERRIDES:
        raise ValueError(f"must map up to {MAX_OVERRIDES} limits to their values, as in {{requests.cpu: 20}}.")
    limits = {}
    errors = []
    for path, value in _leaves(entries):
        try:
            limits[".".join(path)] = parse_override(".".join(path), value)
        except ValueError as error:
            errors.append(InitErrorDetails(type="value_error", loc=path, input=value, ctx={"error": error}))
    if errors:
        raise ValidationError.from_exception_data("overrides", errors)
    return limits


def _leaves(entries: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], object]]:
    for key, value in entries.items():
        if f"{key}." == LIMIT_RANGE and isinstance(value, dict):
            yield from (((key, field), limit) for field, limit in value.items())
        else:
            yield (key,), value


def parse_override(key: str, value: object) -> Quantity | None:
    if f"{key}." == LIMIT_RANGE:
        raise ValueError("must map its fields to their values, as in {maxCPU: 16}.")
    if key.startswith(LIMIT_RANGE) and key not in RANGE_FIELDS:
        fields = [range_key.removeprefix(LIMIT_RANGE) for range_key in RANGE_FIELDS]
        raise ValueError(unknown("field", key.removeprefix(LIMIT_RANGE), fields))
    if key in ("cpu", "memory", "storage", "servicesLB"):
        meant = "services.loadbalancers" if key == "servicesLB" else f"requests.{key}"
        raise ValueError(f'is not the key that a plan sets. Did you mean "{meant}"?')
    if key not in (*_OUTSIDE_HRQ, *RANGE_FIELDS, *PLAN_FIELDS):
        if guess := near_miss(key, [*_OUTSIDE_HRQ, "limitRange"]):
            raise ValueError(f'unknown key. Did you mean "{guess}"?')
        parse_extra_key(key)
    if text_of(value).lower() == UNLIMITED:
        if key == MAX_BUCKETS or key.startswith(f"{LIMIT_RANGE}default"):
            raise ValueError("cannot be unlimited. Give it a value.")
        return None
    return _amount(key, value)


def _amount(key: str, value: object) -> Quantity:
    if key in RANGE_FIELDS:
        if key.endswith("CPU"):
            return parse_cpu(value)
        may_be_tiny = key.startswith((f"{LIMIT_RANGE}min", f"{LIMIT_RANGE}defaultRequest"))
        return parse_bytes(value) if may_be_tiny else parse_allowance(value)
    if key == OBJECT_STORAGE:
        with suppress(ValueError):
            return Quantity.of(parse_count(value) * GI, binary=True)
        return parse_allowance(value)
    return Quantity.of(parse_count(value)) if key in _OUTSIDE_HRQ else parse_amount(key, value)


def as_written(overrides: Overrides) -> dict[str, Any]:
    """The overrides as a file would state them, with `limitRange` last."""
    written: dict[str, Any] = {}
    for key in sorted(overrides, key=lambda key: (key in RANGE_FIELDS, key)):
        section = written.setdefault("limitRange", {}) if key in RANGE_FIELDS else written
        section[key.removeprefix(LIMIT_RANGE)] = _format_limit(key, overrides[key])
    return written


def _format_limit(key: str, limit: Quantity | None) -> str:
    if limit is None:
        return UNLIMITED
    if key == OBJECT_STORAGE and not limit.value % GI:
        return str(limit.value // GI)
    return str(limit.value if key in (PUBLIC_IPS, MAX_BUCKETS) else limit)


def hrq_keys(overrides: Overrides) -> list[str]:
    return [key for key in overrides if key not in _OUTSIDE_HRQ and key not in RANGE_FIELDS]


def with_overrides(plan: Plan, overrides: Overrides) -> Plan:
    """The plan with the overrides that simply replace one of its fields. `entitle` applies the others.

    An unlimited bound of the LimitRange becomes a value that every pod and claim satisfies.
    """
    if not overrides:
        return plan
    bounds = {}
    for key, limit in overrides.items():
        if key in RANGE_FIELDS:
            widest = Quantity.of(0 if key.startswith(f"{LIMIT_RANGE}min") else LARGEST)
            bounds[RANGE_FIELDS[key]] = widest if limit is None else limit
    update: dict[str, Any] = {"limit_range": plan.limit_range.model_copy(update=bounds)}
    for key, field in (("pods", "pods"), ("services.loadbalancers", "services_lb"), (MAX_BUCKETS, "max_buckets")):
        if key in overrides:
            limit = overrides[key]
            update[field] = None if limit is None else int(limit.value)
    further = {key: overrides[key] for key in hrq_keys(overrides) if key not in PLAN_FIELDS}
    update["extra_quota"] = {key: limit for key, limit in {**plan.extra_quota, **further}.items() if limit is not None}
    return plan.model_copy(update=update)


def range_order_error(limits: LimitRange) -> str:
    """Why the API server would refuse this LimitRange, or every pod under it. Empty if its values are in order."""
    for _, keys in ASCENDING:
        values = [(key, getattr(limits, RANGE_FIELDS[LIMIT_RANGE + key])) for key in keys]
        for (low_key, low), (high_key, high) in pairwise((key, value) for key, value in values if value is not None):
            if low > high:
                return f"{low_key} ({low}) would be above {high_key} ({high}). Override both."
    return ""


OverridesField = Annotated[
    Overrides,
    PlainValidator(parse_overrides),
    WithJsonSchema(
        {
            "type": "object",
            "properties": {"limitRange": {"type": "object", "additionalProperties": _LIMIT_SCHEMA}},
            "additionalProperties": _LIMIT_SCHEMA,
        }
    ),
]
