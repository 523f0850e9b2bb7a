"""Warnings about a subscription that is valid, but is probably not what the operator meant.

Each warning is the rest of a sentence that starts with the organization's name.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta

from kubedc_quota.quota.catalogue import Plan
from kubedc_quota.quota.derivations import BoughtAddon
from kubedc_quota.quota.fields import format_end, format_time
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.quantity import Quantity


def date_warnings(organization: Organization, now: datetime) -> Iterator[str]:
    state = organization.subscription
    suspended_at = organization.suspended_at
    if state is State.SUSPENDED and suspended_at and suspended_at > now + timedelta(hours=1):
        yield f"is suspended already, though its start time {format_time(suspended_at)} is still to come."
    elif state is State.SUSPENDED and suspended_at and suspended_at.year < 2000:
        yield f"counts as canceled, as its suspension began on {suspended_at.date()}. That looks like an empty date."
    elif state.paying and suspended_at:
        yield f"is {state}, so its suspendedAt does nothing. Remove it."
    if organization.ends_at and state.paying and not state.can_end:
        yield f"is {state}, so its end date does nothing. Set the subscription to canceling, or remove the date."


def grant_warnings(organization: Organization, now: datetime) -> Iterator[str]:
    for grant in organization.grants:
        if grant.until and grant.has_ended(now):
            yield f"has a grant of {grant} that ended {format_end(grant.until)}. It is safe to delete."
        elif not grant.amounts:
            yield "has a grant that gives nothing. Give it cpu, memory, storage, objectStorage or publicIps."


def purchase_warnings(plan: Plan, purchases: Sequence[BoughtAddon]) -> Iterator[str]:
    for addon_id, addon, _ in purchases:
        if addon.disabled:
            yield f"has the add-on {addon_id}, which is disabled: it grants nothing and costs nothing."
            continue
        if addon.currency and plan.currency and addon.currency != plan.currency:
            yield f"has {addon_id} in {addon.currency} on a plan in {plan.currency}, so its price is unknown."
        for key in sorted(addon.extra_quota.keys() - plan.extra_quota.keys()):
            yield f"gets no {key} from {addon_id}, as its plan leaves that unlimited."


def project_warnings(organization: Organization, plan: Plan, full_quota: Mapping[str, Quantity]) -> Iterator[str]:
    smallest = plan.limit_range.defaults | {"requests.storage": plan.limit_range.min_pvc_storage}
    for project, hard in organization.projects.items():
        for written_key, limit in hard.items():
            key = f"requests.{written_key}" if written_key in ("cpu", "memory") else written_key
            gives = f"gives the project {project} {written_key} {limit}"
            if key in full_quota and limit > full_quota[key]:
                yield f"{gives}, more than its whole quota ({full_quota[key]}), so that limits nothing. Lower it."
            elif key in smallest and limit.value and limit < smallest[key]:
                refused = "every volume claim" if key == "requests.storage" else "a pod that sets no resources"
                yield f"{gives}, so {refused} is refused: its plan gives one {smallest[key]}. Raise it."
