"""Describes what a writer found for one organization, and what it left in force.

It does no I/O, so `watch` can take an observation at once and record it later.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from kubedc_quota.history.dated import DatedChange, dated_changes
from kubedc_quota.history.entries import (
    ADDONS,
    PLAN,
    PRICE,
    STATE,
    SUBSCRIPTION,
    Author,
    BillingDetails,
    Changes,
    Source,
    Terms,
    changes_between,
    describe_addons,
)
from kubedc_quota.history.store import Basis, digest_of
from kubedc_quota.history.terms import billing_of, subscription_terms
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.limits import PROJECTS
from kubedc_quota.quota.manifests import as_strings, hrq_key, s3_user_key
from kubedc_quota.quota.objects import editor_of, is_ours
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.in_force import (
    is_relabelled,
    is_state_tampered,
    limits_in_force,
    noted_addons,
    plan_in_force,
    state_in_force,
    subscription_in_force,
)
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.result import Change, Reconciliation
from kubedc_quota.sources.roster import Roster

__all__ = ["GONE", "Observation", "last_written", "observe", "only_ours", "subscription_terms", "terms_in_force"]

GONE = {STATE: State.NONE.value}
"""The terms of an organization with no subscription, or with no entry at all."""
MAX_LABEL_CHARACTERS = 16_000
"""For one entry. Each entry repeats the labels, and a ConfigMap has room for only 1 MiB."""

_PROVIDERS = dict(zip(names.PROVIDER_IDS, ("Stripe", "WHMCS"), strict=True))


@dataclass(frozen=True, slots=True)
class Observation:
    name: str
    at: datetime
    due: Terms | None
    """The terms that the organization is entitled to. None unless the writer left those terms in force."""
    made: Changes = field(default_factory=dict)
    """What this writer changed in the cluster."""
    found: Terms = field(default_factory=dict)
    """The terms that the cluster had before the writer's changes. A price comes from today's catalogue."""
    found_billing: BillingDetails | None = None
    edited: Collection[str] = ()
    """The keys of `found` that someone else had set."""
    editors: Collection[str] = ()
    """The field managers that made those edits."""
    written_at: datetime | None = None
    """When a writer of ours had last written the quota before this one, by the API server's clock."""
    was_written_once: bool = False
    """Whether that write also created the quota."""
    left_at: datetime | None = None
    """When the quota had last been written once this writer was done. A later time means a later writer."""
    will_remove_quota: bool = False
    """Whether the writer is about to remove the HRQ."""
    has_no_namespace: bool = False
    namespace_created: str = ""
    """The namespace's creationTimestamp, which tells a customer from the next customer of the same name."""
    is_late: bool = False
    """Whether an earlier attempt to record this observation, or one before it, did not succeed."""
    gap: str = ""
    """Why earlier observations were dropped. Empty if none were."""

    # The remaining fields come from the organization's entry, whether or not that entry is in force.
    entitled: Terms | None = None
    """The subscription that the entry gives, without the limits."""
    billing: BillingDetails | None = None
    labels: Mapping[str, str] | None = None
    has_more_labels: bool = False
    """Whether `labels` leaves some out, because of MAX_LABEL_CHARACTERS."""
    passed: tuple[DatedChange, ...] = ()
    """The dated changes whose time has come. `basis` has the future ones."""
    basis: Basis | None = None
    note: Author | None = None
    """Who signed the `changed-by` annotation, if it still matches the subscription."""
    reasons: Collection[str] = ()
    """The reasons that the operator gave for a hold and for grants."""
    is_listed: bool = False
    """Whether the entry comes from a file alone, so that git can name its author."""

    @property
    def digest(self) -> str:
        """Equals the digest in the history's summary if there is nothing to record."""
        return digest_of(self.due, self.labels, self.billing, self.basis)


def observe(
    result: Reconciliation,
    written: Mapping[ObjectKey, Manifest | None],
    missed: Collection[Change],
    roster: Roster,
    catalogue: Catalogue,
    settings: Settings,
    now: datetime,
    annotations: Mapping[str, str],
) -> Observation:
    """`written` has each object as the writer left it, or None if the writer removed the object.

    `missed` has the changes that were planned and not made.
    """
    name, live, entitlement = result.name, result.live, result.entitlement
    found = terms_in_force(name, live, settings)
    provider = provider_of(annotations, settings)
    objects = live.objects | dict(written)
    after = replace(live, objects={key: manifest for key, manifest in objects.items() if manifest})
    left_in_force = terms_in_force(name, after, settings) if written else found
    written_at, was_written_once = last_written(name, live, settings)
    observation = Observation(
        name,
        now,
        due=None,
        made=changes_between(found, left_in_force),
        found=found,
        written_at=written_at,
        was_written_once=was_written_once,
        left_at=last_written(name, after, settings)[0] if written else written_at,
        has_no_namespace=name in live.missing,
        namespace_created=live.created.get(name, ""),
    )
    if written or missed or result.left_alone:
        observation = replace(
            observation, edited=_hand_edited_terms(name, live, found, settings), editors=_editors(result)
        )
        paid = entitlement and subscription_in_force(entitlement.organization, live, catalogue, settings, now)
        if paid and paid.price:
            priced = {**found, PRICE: str(paid.price)}
            observation = replace(observation, found=priced, found_billing=billing_of(paid, catalogue, provider))
    if entitlement is None:
        return observation
    observation = _with_entry_fields(observation, entitlement, roster, catalogue, settings, provider)
    if result.left_alone or any(change.key == hrq_key(name) for change in missed):
        return observation
    if (missed and not written) or entitlement.state != left_in_force[STATE]:
        return observation
    # A key that someone has added to one of our objects is not one of the plan's limits.
    planned = limits_in_force(name, replace(live, objects=result.objects), settings)
    return replace(
        observation,
        due=subscription_terms(entitlement) | {key: left_in_force[key] for key in planned if key in left_in_force},
    )


def _with_entry_fields(
    observation: Observation,
    entitlement: Entitlement,
    roster: Roster,
    catalogue: Catalogue,
    settings: Settings,
    provider: str,
) -> Observation:
    organization = roster.organizations.get(observation.name, entitlement.organization)
    note = roster.notes.get(observation.name)
    dated = list(dated_changes(entitlement, catalogue, settings, provider))
    labels = _labels_that_fit(organization.labels)
    return replace(
        observation,
        entitled=subscription_terms(entitlement),
        billing=billing_of(entitlement, catalogue, provider),
        labels=labels,
        has_more_labels=len(labels) < len(organization.labels),
        passed=tuple(change for change in dated if change.at <= observation.at),
        basis=Basis(
            _digests(organization),
            format_time(entitlement.changes_at[0]) if entitlement.changes_at else "",
            digest_of(note.at, note.why) if note else "",
            tuple(change for change in dated if change.at > observation.at),
        ),
        note=Author(Source(note.source), note.who, note.why) if note and note.is_current else None,
        is_listed=not settings.live_organizations and observation.name not in roster.lent,
        reasons=list(filter(None, [organization.hold, *(grant.reason for grant in entitlement.grants)])),
    )


def provider_of(annotations: Mapping[str, str], settings: Settings) -> str:
    """The payment provider that bills the organization, or "". With organizations in files, no annotation counts."""
    found = (provider for key, provider in _PROVIDERS.items() if annotations.get(key))
    return next(found, "") if settings.live_organizations else ""


def terms_in_force(name: str, live: Live, settings: Settings) -> dict[str, str]:
    """The terms that the cluster's objects show. No object has a price."""
    hrq = live.original(hrq_key(name))
    terms = {
        PLAN: plan_in_force(name, live),
        ADDONS: describe_addons((hrq and noted_addons(hrq)) or {}),
        STATE: (state_in_force(name, live) or State.NONE).value,
    }
    limits = only_ours(as_strings(limits_in_force(name, live, settings)), settings)
    return {key: value for key, value in terms.items() if value} | limits


def only_ours(terms: Terms, settings: Settings) -> dict[str, str]:
    """Drops the project quotas where they belong to the tenant, as with `organizations: cluster`.

    They stay in force after a switch to that setting, so the history must not show them as lifted.
    """
    return {
        key: value for key, value in terms.items() if not (settings.live_organizations and key.startswith(PROJECTS))
    }


def _labels_that_fit(labels: Mapping[str, str]) -> Mapping[str, str]:
    """Keeps the shortest labels, because a customer's number is likely to be among them."""
    kept = set()
    room = MAX_LABEL_CHARACTERS
    for size, key in sorted((len(key) + len(value), key) for key, value in labels.items()):
        if size > room:
            break
        kept.add(key)
        room -= size
    return {key: value for key, value in labels.items() if key in kept}


def _hand_edited_terms(name: str, live: Live, found: Terms, settings: Settings) -> set[str]:
    hrq = live.original(hrq_key(name))
    user = live.original(s3_user_key(name, settings))
    edited = found.keys() - limits_in_force(name, live, settings, hand_edits=False).keys() - set(SUBSCRIPTION)
    # Lifting a quota takes the plan's label off the S3 user. If the label is still there, someone else deleted the HRQ.
    if is_state_tampered(name, live, settings) or (not hrq and user and names.PLAN_ID in labels_of(user)):
        edited.add(STATE)
    plan_was_edited = is_relabelled(hrq) if hrq else STATE in edited
    if plan_was_edited:
        edited |= {PLAN, ADDONS}
    return edited


def _editors(result: Reconciliation) -> list[str]:
    editors = {
        editor_of(change.existing, *difference.keys)
        for change in result.changes
        if change.existing
        for difference in change.differences
    }
    return sorted(editor for editor in editors if editor and editor != names.FIELD_MANAGER)


def last_written(name: str, live: Live, settings: Settings) -> tuple[datetime | None, bool]:
    """When our field manager last wrote the quota, and whether that write created the HRQ.

    Only an apply counts, since our patches change annotations and no subscription.
    """
    hrq = live.original(hrq_key(name))
    times = [
        datetime.fromisoformat(entry["time"])
        for entry in dig(hrq, "metadata", "managedFields") or ()
        if entry.get("manager") == names.FIELD_MANAGER and entry.get("time") and entry.get("operation") == "Apply"
    ]
    created = hrq and is_ours(hrq, settings.owner) and hrq["metadata"].get("creationTimestamp")
    # The two times are whole seconds, and are taken a moment apart.
    is_once = bool(times and created) and abs(max(times) - datetime.fromisoformat(str(created))) <= timedelta(seconds=1)
    return max(times, default=None), is_once


def _digests(organization: Organization) -> list[str]:
    """Digests of the entry as it is, and in each form that the clock can give it.

    `watch` rewrites the annotations when a `next` is due or a grace period ends, and that is nobody's edit.
    """
    organization = replace(organization, labels={}, suspended_at=None)
    forms = [organization]
    if organization.next:
        forms.append(organization.as_of(organization.next.at))
    if organization.subscription is State.SUSPENDED:
        forms += [replace(form, subscription=State.CANCELED) for form in forms]
    return [digest_of(repr(form)) for form in forms]
