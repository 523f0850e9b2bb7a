"""An example policy pack: a ceiling on what one organization may be given. Edit CEILING to suit your cluster.

pulumi up --policy-pack policy
"""

import re
from collections.abc import Iterator
from fractions import Fraction

from pulumi_policy import (
    EnforcementLevel,
    PolicyPack,
    ReportViolation,
    ResourceValidationArgs,
    ResourceValidationPolicy,
)

CEILING = {"requests.cpu": "64", "requests.memory": "256Gi", "requests.storage": "2Ti"}
MAY_BE_UNLIMITED: set[str] = set()
"""The organizations whose quota may be lifted."""

HRQ = "HierarchicalResourceQuota"
UNITS = {"": Fraction(1), "m": Fraction(1, 1000)}
UNITS |= {unit: Fraction(1000**power) for power, unit in enumerate("kMGTPE", 1)}
UNITS |= {f"{unit}i": Fraction(1024**power) for power, unit in enumerate("KMGTPE", 1)}


def amount(quantity: object) -> Fraction | None:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([a-zA-Z]*)", str(quantity))
    return Fraction(match[1]) * UNITS[match[2]] if match and match[2] in UNITS else None


def violations(args: ResourceValidationArgs) -> Iterator[str]:
    if args.resource_type.endswith(f":{HRQ}"):
        name, hard = args.props["metadata"]["namespace"], args.props["spec"].get("hard", {})
        for key, ceiling in CEILING.items():
            given = amount(hard.get(key))
            most = amount(ceiling) or 0
            if given is None or given > most:
                yield f"{name} would get {key} {hard.get(key, 'unlimited')}, and the ceiling is {ceiling}."
    elif args.resource_type.endswith(":Workloads") and "work" in args.props:
        # Objects are retained, so Pulumi never deletes an HRQ. Lifting a quota is a step of `Workloads`.
        name = args.props["organization"]
        lifts = any((step["action"], step["kind"]) == ("remove", HRQ) for step in args.props["work"]["steps"])
        if lifts and name not in MAY_BE_UNLIMITED:
            yield f"{name} would have no quota at all. If that is meant, add it to MAY_BE_UNLIMITED."


def validate(args: ResourceValidationArgs, report_violation: ReportViolation) -> None:
    for violation in violations(args):
        report_violation(violation, None)


PolicyPack(
    "kubedc-quota-ceiling",
    [ResourceValidationPolicy("ceiling", "No organization is given more than the ceiling.", validate)],
    EnforcementLevel.MANDATORY,
)
