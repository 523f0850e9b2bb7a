"""Keeps an organization from losing S3 because its plan lacks the field `objectStorage`.

Such a plan gives a new subscriber no S3, but only an explicit 0 takes S3 away. If the change cannot be refused, the
organization keeps its S3 limit. An annotation on the HRQ records that limit, because a lapse sets the S3 user's own
limit to 0.
"""

from contextlib import suppress
from dataclasses import replace

from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import annotations_of
from kubedc_quota.quota.limits import OBJECT_STORAGE
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.objects import manager_of
from kubedc_quota.quota.quantity import GI, Quantity
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.downgrades import is_scheduled
from kubedc_quota.reconcile.ended_grants import noted_grants
from kubedc_quota.reconcile.in_force import limits_in_force, plan_in_force, state_in_force
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.newcomers import has_former_customers_s3_user


def lacks_object_storage(entitlement: Entitlement) -> bool:
    plan = entitlement.plan
    return plan is not None and plan.object_storage is None and OBJECT_STORAGE not in entitlement.organization.overrides


def kept_s3(entitlement: Entitlement, live: Live, catalogue: Catalogue | None, settings: Settings) -> Quantity | None:
    """The S3 limit, without grants, that the organization would lose only because its plan lacks the field.

    For a lapsed organization, the limit is looked up in `catalogue`, under the plan that the HRQ records.
    """
    name = entitlement.name
    if not lacks_object_storage(entitlement):
        return None
    if not settings.object_store.enabled or has_former_customers_s3_user(name, live, settings):
        return None
    if noted := _noted_s3_limit(name, live):
        return noted
    state = state_in_force(name, live)
    if state and state.lapsed:
        former = catalogue.plans.get(plan_in_force(name, live) or "") if catalogue else None
        return Quantity.of(former.object_storage * GI, binary=True) if former and former.object_storage else None
    limit = limits_in_force(name, live, settings, hand_edits=False).get(OBJECT_STORAGE)
    if limit is None:
        return None
    hrq = live.original(hrq_key(name))
    grants = noted_grants(hrq) if hrq else ()
    granted = sum(grant.amounts[OBJECT_STORAGE].value for grant in grants if OBJECT_STORAGE in grant.amounts)
    return Quantity.of(limit.value - granted, binary=True) if limit.value > granted else None


def with_s3_kept(entitlement: Entitlement, kept: Quantity | None) -> Entitlement:
    if kept is None:
        return entitlement
    limit = entitlement.object_storage
    if limit is not None and entitlement.state.paying:
        limit = Quantity.of(kept.value + limit.value, binary=True)
    return replace(entitlement, object_storage=limit, notes={**entitlement.notes, names.KEPT_S3: str(kept)})


def can_be_refused(entitlement: Entitlement, live: Live, settings: Settings) -> bool:
    """Whether a run may refuse the change, so that the operator can correct the file first.

    It may not if a payment provider made the change, if the change was scheduled, or if the limit is already being
    kept.
    """
    return not (
        settings.live_organizations or is_scheduled(entitlement, live) or _noted_s3_limit(entitlement.name, live)
    )


def _noted_s3_limit(name: str, live: Live) -> Quantity | None:
    """The kept limit in the HRQ's annotation.

    A value that someone else set is ignored, because a tenant could otherwise give itself S3.
    """
    hrq = live.original(hrq_key(name))
    if hrq is None or manager_of(hrq, "metadata", "annotations", names.KEPT_S3) not in (None, names.FIELD_MANAGER):
        return None
    with suppress(KeyError, ValueError):
        return Quantity.parse(annotations_of(hrq)[names.KEPT_S3], binary=True)
    return None
