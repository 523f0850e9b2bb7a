"""Numbers that are valid as written, and look like a slip of the unit. Files in use have them, so they only warn."""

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

Doubt = Callable[[str, Fraction], str | None]
"""Of a value as it is written, and as it is read."""


def _number(text: str, value: Fraction) -> str | None:
    if grouped := re.fullmatch(r"([1-9]\d{0,2})\.(\d{3})(\D*)", text):
        read = f"{grouped[1]}.{grouped[2]}".rstrip("0").removesuffix(".") + grouped[3]
        return f"is read as {read}. If the dot groups thousands, write {grouped[1]}{grouped[2]}{grouped[3]}."
    if re.fullmatch(r"0[0-7]{2,}", text) and int(text, 8) != value:
        return f"is read as {value} here, and as {int(text, 8)} by tools that take it for octal. Drop the first 0."
    return None


def _cpu(text: str, value: Fraction) -> str | None:
    # Millicores come in steps of 50, and machines in powers of two.
    if text.isdigit() and (value >= 1000 or (value >= 100 and value % 50 == 0)):
        return f'is {value} whole cores. Did you mean "{value}m"? If not, write "{value}000m".'
    return _number(text, value) if text.endswith("m") else None


def _cpu_on_top(text: str, value: Fraction) -> str | None:
    if text.endswith("m") and 0 < value < 50 * MILLI:
        return _number(text, value) or f"is {value / MILLI} thousandths of a core. Did you mean {quote(text[:-1])}?"
    return _cpu(text, value)


def _size(text: str, value: Fraction) -> str | None:
    if re.fullmatch(r"[\d.]+", text) and value and value % MI:
        return f'has no unit, so it is {value} bytes. Add one, as in "512Mi" or "8Gi".'
    return _number(text, value)


def _size_on_top(text: str, value: Fraction) -> str | None:
    if text.endswith(("Mi", "M")) and 0 < value < 100 * MI:
        return _number(text, value) or f"is very small. Did you mean {quote(text.rstrip('Mi') + 'Gi')}?"
    return _size(text, value)


def _memory(text: str, value: Fraction) -> str | None:
    if text.endswith(("Gi", "G")) and value >= 2000 * GI:
        return f"is very large. Did you mean {quote(text.rstrip('Gi') + 'Mi')}? If not, write it in Ti."
    return _size_on_top(text, value)


def _within(least: int, most: int, unit: str) -> Doubt:
    def doubt(text: str, value: Fraction) -> str | None:
        unusual = f"is read as {text} {unit}, which is unusual. Check the unit."
        return _number(text, value) or (unusual if value and not least <= value <= most else None)

    return doubt


def _ratio(text: str, value: Fraction) -> str | None:
    return f"is a factor, not a percentage. Did you mean {float(value / 100):g}?" if value >= 100 else None


_GIBIBYTES = _within(1, 999_999, "Gi")
_LENT: Mapping[str, Doubt] = {"cpu": _cpu_on_top, "memory": _memory, "storage": _size_on_top}
_PRODUCT: Mapping[str, Doubt] = {
    "price": _number,
    "gpu.*.shares": _number,
    "gpu.*.memoryMiB": _within(128, 2**24, "Mi"),
    "gpu.*.corePercent": _within(1, 10_000, "percent"),
}
_PLAN: Mapping[str, Doubt] = {
    **_PRODUCT,
    **{f"requests.{resource}": doubt for resource, doubt in _LENT.items()},
    **dict.fromkeys(("pods", "servicesLB", "maxBuckets", "ipv4"), _number),
    **dict.fromkeys(("burstRatio", "burstRatio.*"), _ratio),
    **{f"limitRange.{each}CPU": _cpu for each in ("default", "defaultRequest", "min", "max", "maxPod")},
    **{f"limitRange.{each}Memory": _size for each in ("default", "min", "max", "maxPod")},
    **{f"limitRange.{each}": _size for each in ("defaultRequestMem", "minPVCStorage", "maxPVCStorage")},
    "objectStorage": _GIBIBYTES,
}
_CATALOGUE: Mapping[str, Doubt] = {
    **{f"plans.*.{field}": doubt for field, doubt in _PLAN.items()},
    **{f"addons.*.{field}": doubt for field, doubt in {**_PRODUCT, **_LENT}.items()},
    "suspendedPlan.cpu": _cpu,
    "suspendedPlan.memory": _size,
    "suspendedPlan.pods": _number,
    "suspendedPlan.servicesLB": _number,
    "systemOverhead.cpuPerProject": _within(10, 16_000, "millicores"),
    "systemOverhead.memPerProject": _within(10, 65_536, "Mi"),
    "eipQuota.*": _number,
}
_SUBSCRIPTION: Mapping[str, Doubt] = {
    "addons.*": _number,
    **{f"grants.*.{field}": doubt for field, doubt in _LENT.items()},
    "grants.*.objectStorage": _GIBIBYTES,
    "grants.*.publicIps": _number,
}


def catalogue_doubts(document: dict[str, Any]) -> Iterator[FieldProblem]:
    return _doubts(document, _CATALOGUE, ("plans.*.extraQuota.*", "addons.*.extraQuota.*"))


def subscription_doubts(entry: dict[str, Any]) -> Iterator[FieldProblem]:
    fields = {field: doubt for field, doubt in _SUBSCRIPTION.items() if field.partition(".")[0] in entry}
    yield from _doubts(entry, fields, ("projects.*.*",))
    for field in ("endsAt", "grants.*.until"):
        for path, value in _values_at(entry, field.split("."), ()):
            if value is None:
                yield FieldProblem(path, "has no value, so this never ends. Give it a date, or remove it.")


def _doubts(root: object, fields: Mapping[str, Doubt], quotas: tuple[str, ...]) -> Iterator[FieldProblem]:
    for field in (*fields, *quotas):
        for path, value in _values_at(root, field.split("."), ()):
            with suppress(ValueError):  # The model reports it.
                text = text_of(value)
                doubt = fields.get(field) or _of_quota_key(str(path[-1]))
                if message := doubt(text, Quantity.parse(text).value):
                    yield FieldProblem(path, f"{text} {message}")


def _of_quota_key(key: str) -> Doubt:
    return _cpu if key.rpartition(".")[2] == "cpu" else _size if counts_bytes(key) else _number


def _values_at(node: object, steps: list[str], path: FieldPath) -> Iterator[tuple[FieldPath, object]]:
    if not steps:
        yield path, node
    elif steps[0] != "*":
        if isinstance(node, dict) and steps[0] in node:
            yield from _values_at(node[steps[0]], steps[1:], (*path, steps[0]))
    elif isinstance(node, dict | list):
        for step, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _values_at(child, steps[1:], (*path, step))
