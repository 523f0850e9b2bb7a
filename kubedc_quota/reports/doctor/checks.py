"""Runs every check of `doctor`.

A check that cannot read what it needs is skipped, and says why. Another check covers that cause, and fails.
"""

from dataclasses import dataclass
from enum import StrEnum
from http import HTTPStatus
from typing import Any

from kubedc_quota.cluster.client import ClusterError
from kubedc_quota.errors import InvalidInputError
from kubedc_quota.reports.doctor import prerequisites, tenants
from kubedc_quota.reports.doctor.context import CannotTellError, Check, Context

CHECKS = (*prerequisites.CHECKS, *tenants.CHECKS)


class CheckStatus(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class CheckResult:
    check: Check
    status: CheckStatus
    details: list[str]

    @property
    def fix(self) -> str | None:
        return self.check.fix if self.status in (CheckStatus.WARNING, CheckStatus.FAILED) else None

    def as_json(self) -> dict[str, Any]:
        names = {"check": self.check.name, "title": self.check.title}
        return {**names, "status": self.status.value, "details": self.details, "fix": self.fix}


def diagnose(context: Context) -> list[CheckResult]:
    return [_run(check, context) for check in CHECKS]


def _run(check: Check, context: Context) -> CheckResult:
    try:
        details = sorted(check.run(context), key=lambda detail: not detail.fault)
    except CannotTellError as error:
        return CheckResult(check, CheckStatus.SKIPPED, [str(error)])
    except InvalidInputError:
        return CheckResult(check, CheckStatus.SKIPPED, ["The plans or subscriptions cannot be read."])
    except ClusterError as error:
        if error.status not in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
            raise
        return CheckResult(check, CheckStatus.SKIPPED, [str(error)])
    texts = [detail.text for detail in details]
    if not details:
        return CheckResult(check, CheckStatus.OK, texts)
    return CheckResult(check, CheckStatus.FAILED if details[0].fault else CheckStatus.WARNING, texts)
