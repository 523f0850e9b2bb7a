"""Warnings about values that are valid but look like a mistake, such as a wrong unit.

They are not errors, because the value may be meant, and files that are in use contain such values.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any

from kubedc_quota.errors import quote
from kubedc_quota.quota.catalogue_checks import FieldPath, FieldProblem
from kubedc_quota.quota.fields import text_of
from kubedc_quota.quota.quantity import GI, MI, MILLI, Quantity
from kubedc_quota.quota.quota_keys import counts_bytes

Check = Callable[[str, Fraction], str | None]
"""Takes a value as it is written and as it is parsed. Returns a warning, or None if the value looks right."""


def _check_number(text: str, value: Fraction) -> str | None:
    if grouped := re.fullmatch(r"([1-9]\d{0,2})\.(\d{3})(\D*)", text):
        read = f"{grouped[1]}.{grouped[2]}".rstrip("0").removesuffix(".") + grouped[3]
        return f"is read as {read}. If the dot groups thousands, write {grouped[1]}{grouped[2]}{grouped[3]}."
    if re.fullmatch(r"0[0-7]{2,}", text) and int(text, 8) != value:
        return f"is read as {value} here, and as {int(text, 8)} by tools that take it for octal. Drop the first 0."
    return None


def _check_cpu(text: str, value: Fraction) -> str | None:
    # People write millicores in steps of 50, while real core counts are usually powers of two.
    if text.isdigit() and (value >= 1000 or (value >= 100 and value % 50 == 0)):
        return f'is {value} whole cores. Did you mean "{value}m"? If not, write "{value}000m".'
    return _check_number(text, value) if text.endswith("m") else None


def _check_cpu_allowance(text: str, value: Fraction) -> str | None:
    """For the CPU of a plan, an add-on or a grant, where a tiny amount is suspicious too."""
    if text.endswith("m") and 0 < value < 50 * MILLI:
        return (
            _check_number(text, value) or f"is {value / MILLI} thousandths of a core. Did you mean {quote(text[:-1])}?"
        )
    return _check_cpu(text, value)


def _check_size(text: str, value: Fraction) -> str | None:
    if re.fullmatch(r"[\d.]+", text) and value and value % MI:
        return f'has no unit, so it is {value} bytes. Add one, as in "512Mi" or "8Gi".'
    return _check_number(text, value)


def _check_size_allowance(text: str, value: Fraction) -> str | None:
    """For the storage or memory of a plan, an add-on or a grant, where a tiny amount is suspicious too."""
    if text.endswith(("Mi", "M")) and 0 < value < 100 * MI:
        return _check_number(text, value) or f"is very small. Did you mean {quote(text.rstrip('Mi') + 'Gi')}?"
    return _check_size(text, value)


def _check_memory_allowance(text: str, value: Fraction) -> str | None:
    if text.endswith(("Gi", "G")) and value >= 2000 * GI:
        return f"is very large. Did you mean {quote(text.rstrip('Gi') + 'Mi')}? If not, write it in Ti."
    return _check_size_allowance(text, value)


def _range_check(least: int, most: int, unit: str) -> Check:
    def check(text: str, value: Fraction) -> str | None:
        unusual = f"is read as {text} {unit}, which is unusual. Check the unit."
        return _check_number(text, value) or (unusual if value and not least <= value <= most else None)

    return check


def _check_ratio(text: str, value: Fraction) -> str | None:
    return f"is a factor, not a percentage. Did you mean {float(value / 100):g}?" if value >= 100 else None


_GIBIBYTES = _range_check(1, 999_999, "Gi")
_ALLOWANCES: Mapping[str, Check] = {
    "cpu": _check_cpu_allowance,
    "memory": _check_memory_allowance,
    "storage": _check_size_allowance,
}
_PRODUCT: Mapping[str, Check] = {
    "price": _check_number,
    "gpu.*.shares": _check_number,
    "gpu.*.memoryMiB": _range_check(128, 2**24, "Mi"),
    "gpu.*.corePercent": _range_check(1, 10_000, "percent"),
}
_PLAN: Mapping[str, Check] = {
    **_PRODUCT,
    **{f"requests.{resource}": check for resource, check in _ALLOWANCES.items()},
    **dict.fromkeys(("pods", "servicesLB", "maxBuckets", "ipv4"), _check_number),
    **dict.fromkeys(("burstRatio", "burstRatio.*"), _check_ratio),
    **{f"limitRange.{bound}CPU": _check_cpu for bound in ("default", "defaultRequest", "min", "max", "maxPod")},
    **{f"limitRange.{bound}Memory": _check_size for bound in ("default", "min", "max", "maxPod")},
    **{f"limitRange.{field}": _check_size for field in ("defaultRequestMem", "minPVCStorage", "maxPVCStorage")},
    "objectStorage": _GIBIBYTES,
}
_CATALOGUE: Mapping[str, Check] = {
    **{f"plans.*.{field}": check for field, check in _PLAN.items()},
    **{f"addons.*.{field}": check for field, check in {**_PRODUCT, **_ALLOWANCES}.items()},
    "suspendedPlan.cpu": _check_cpu,
    "suspendedPlan.memory": _check_size,
    "suspendedPlan.pods": _check_number,
    "suspendedPlan.servicesLB": _check_number,
    "systemOverhead.cpuPerProject": _range_check(10, 16_000, "millicores"),
    "systemOverhead.memPerProject": _range_check(10, 65_536, "Mi"),
    "eipQuota.*": _check_number,
}
_SUBSCRIPTION: Mapping[str, Check] = {
    "addons.*": _check_number,
    **{f"grants.*.{field}": check for field, check in _ALLOWANCES.items()},
    "grants.*.objectStorage": _GIBIBYTES,
    "grants.*.publicIps": _check_number,
}


def catalogue_doubts(document: dict[str, Any]) -> Iterator[FieldProblem]:
    return _run_checks(document, _CATALOGUE, ("plans.*.extraQuota.*", "addons.*.extraQuota.*"))


def subscription_doubts(entry: dict[str, Any]) -> Iterator[FieldProblem]:
    fields = {field: check for field, check in _SUBSCRIPTION.items() if field.partition(".")[0] in entry}
    yield from _run_checks(entry, fields, ("projects.*.*",))
    for field in ("endsAt", "grants.*.until"):
        for path, value in _values_at(entry, field.split("."), ()):
            if value is None:
                yield FieldProblem(path, "has no value, so this never ends. Give it a date, or remove it.")


def _run_checks(root: object, fields: Mapping[str, Check], quota_fields: tuple[str, ...]) -> Iterator[FieldProblem]:
    """Checks the values at these paths. For a path in `quota_fields`, the quota key decides which check applies."""
    for field in (*fields, *quota_fields):
        for path, value in _values_at(root, field.split("."), ()):
            with suppress(ValueError):  # The model's validation reports the bad value.
                text = text_of(value)
                check = fields.get(field) or _check_for_quota_key(str(path[-1]))
                if message := check(text, Quantity.parse(text).value):
                    yield FieldProblem(path, f"{text} {message}")


def _check_for_quota_key(key: str) -> Check:
    if key.rpartition(".")[2] == "cpu":
        return _check_cpu
    return _check_size if counts_bytes(key) else _check_number


def _values_at(node: object, steps: list[str], path: FieldPath) -> Iterator[tuple[FieldPath, object]]:
    """Each value that `steps` leads to, with its path. The step `*` matches every key or index."""
    if not steps:
        yield path, node
    elif steps[0] != "*":
        if isinstance(node, dict) and steps[0] in node:
            yield from _values_at(node[steps[0]], steps[1:], (*path, steps[0]))
    elif isinstance(node, dict | list):
        for step, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _values_at(child, steps[1:], (*path, step))
