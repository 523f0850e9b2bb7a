"""Runs every check. One that cannot look is skipped and says why; the check that covers the cause fails."""

from dataclasses import dataclass
from enum import StrEnum
from http import HTTPStatus
from typing import Any

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.reports.doctor import prerequisites, tenants
from kubedc_quota.reports.doctor.context import CannotTellError, Check, Context

CHECKS = (*prerequisites.CHECKS, *tenants.CHECKS)


class Status(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Result:
    check: Check
    status: Status
    details: list[str]

    @property
    def fix(self) -> str | None:
        return self.check.fix if self.status in (Status.WARNING, Status.FAILED) else None

    def as_json(self) -> dict[str, Any]:
        names = {"check": self.check.name, "title": self.check.title}
        return {**names, "status": self.status.value, "details": self.details, "fix": self.fix}


def diagnose(context: Context) -> list[Result]:
    return [_run(check, context) for check in CHECKS]


def _run(check: Check, context: Context) -> Result:
    try:
        findings = sorted(check.run(context), key=lambda finding: not finding.fault)
    except CannotTellError as error:
        return Result(check, Status.SKIPPED, [str(error)])
    except InvalidInputError:
        return Result(check, Status.SKIPPED, ["The plans or subscriptions cannot be read."])
    except ClusterError as error:
        if error.status not in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
            raise
        return Result(check, Status.SKIPPED, [str(error)])
    status = Status.OK if not findings else Status.FAILED if findings[0].fault else Status.WARNING
    return Result(check, status, [finding.text for finding in findings])
