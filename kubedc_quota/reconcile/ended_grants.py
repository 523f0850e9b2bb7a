"""Keeps the end of a grant from being refused as a downgrade.

The end date was chosen when the grant was made, so there is no mistake to correct before the run.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement, on_plan
from kubedc_quota.quota.grants import Grant
from kubedc_quota.quota.kinds import Manifest, annotations_of
from kubedc_quota.quota.limits import Limits, limits_of
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Policy


def without_ended_grants(
    in_force: Limits, hrq: Manifest, subscription: Entitlement, catalogue: Catalogue, policy: Policy, now: datetime
) -> dict[str, Quantity]:
    """The limits in force, minus the amounts that they still include from grants that have ended."""
    organization = subscription.organization
    limits = dict(in_force)
    listed = [grant for grant in organization.grants if grant.has_ended(now)]
    # Only the HRQ's annotation has a grant that was deleted from the entry when it ended. Only the entry shows that a
    # grant's end was moved to an earlier date.
    noted = [
        grant
        for grant in noted_grants(hrq)
        if grant.has_ended(now) or (_is_among(grant, listed) and not _is_among(grant, subscription.grants))
    ]
    ended = noted or listed
    if not ended:
        return limits
    with suppress(ValueError):  # A tenant may have edited the annotation.
        revived = (*subscription.grants, *(grant.model_copy(update={"until": None}) for grant in ended))
        without_ended = limits_of(subscription)
        with_ended = limits_of(
            on_plan(replace(organization, grants=revived), subscription.plan_id or "", catalogue, policy, now)
        )
        for key, limit in in_force.items():
            # Without the annotation, a limit is taken to include the grants only if they explain it exactly.
            if key in with_ended and (noted or limit == with_ended[key]):
                limits[key] = Quantity(limit.value - with_ended[key].value + without_ended[key].value, limit.binary)
    return limits


def noted_grants(hrq: Manifest) -> list[Grant]:
    """The grants that the HRQ's limits include, according to its annotation. Empty if that is unreadable."""
    with suppress(ValueError, TypeError, RecursionError):
        return [Grant.model_validate(terms) for terms in json.loads(annotations_of(hrq).get(names.GRANTS) or "[]")]
    return []


def _is_among(grant: Grant, others: Sequence[Grant]) -> bool:
    return any(grant.amounts == other.amounts for other in others)
