"""What a writer found of one organization, and what it left. It does no I/O."""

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
from kubedc_quota.quota.kinds import Manifest, ObjectKey, labels_of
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

__all__ = ["GONE", "Observation", "observe", "only_ours", "subscription_terms", "terms_in_force"]

GONE = {STATE: State.NONE.value}
MAX_LABEL_CHARACTERS = 16_000
"""Each entry repeats the labels, and a ConfigMap holds 1 MiB."""

_PROVIDERS = dict(zip(names.PROVIDER_IDS, ("Stripe", "WHMCS"), strict=True))


@dataclass(frozen=True, slots=True)
class Observation:
    name: str
    at: datetime
    due: Terms | None
    """What it is entitled to. None unless the writer left just that in force."""
    made: Changes = field(default_factory=dict)
    """What this writer changed in the cluster."""
    found: Terms = field(default_factory=dict)
    """What the cluster had before, priced by today's catalogue."""
    found_billing: BillingDetails | None = None
    edited: Collection[str] = ()
    """Those of `found` that someone else had set."""
    editors: Collection[str] = ()
    written_at: datetime | None = None
    """When we had last written its quota before, by the API server's clock."""
    was_written_once: bool = False
    """Whether that write also created the quota."""
    has_no_namespace: bool = False
    namespace_created: str = ""
    """It tells one customer from the next of the same name."""
    is_late: bool = False
    """Whether it could not be recorded at the time."""
    gap: str = ""
    """Why observations before it were given up, if any were."""

    # The rest is from its entry, whether or not that is in force.
    entitled: Terms | None = None
    """Without the limits."""
    billing: BillingDetails | None = None
    labels: Mapping[str, str] | None = None
    has_more_labels: bool = False
    passed: tuple[DatedChange, ...] = ()
    """The dated changes whose time has come. `basis` has the others."""
    basis: Basis | None = None
    note: Author | None = None
    reasons: Collection[str] = ()
    """Those of its hold and its grants."""
    is_listed: bool = False
    """Whether its entry is in a file, and no annotation had a say."""

    @property
    def digest(self) -> str:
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
    """`written` has each object as the writer left it, or None if removed. `missed` is what it did not change."""
    name, live, entitlement = result.name, result.live, result.entitlement
    found, provider = terms_in_force(name, live, settings), provider_of(annotations, settings)
    after = replace(live, objects={key: each for key, each in (live.objects | dict(written)).items() if each})
    left = terms_in_force(name, after, settings) if written else found
    written_at, was_written_once = _last_written(name, live, settings)
    seen = Observation(
        name,
        now,
        None,
        changes_between(found, left),
        found,
        written_at=written_at,
        was_written_once=was_written_once,
        has_no_namespace=name in live.missing,
        namespace_created=live.created.get(name, ""),
    )
    if written or missed or result.left_alone:
        seen = replace(seen, edited=_edited(name, live, found, settings), editors=_editors(result))
        paid = entitlement and subscription_in_force(entitlement.organization, live, catalogue, settings, now)
        if paid and paid.price:
            priced = {**found, PRICE: str(paid.price)}
            seen = replace(seen, found=priced, found_billing=billing_of(paid, catalogue, provider))
    if entitlement is None:
        return seen
    seen = _with_its_entry(seen, entitlement, roster, catalogue, settings, provider)
    if result.left_alone or any(change.key == hrq_key(name) for change in missed):
        return seen
    if (missed and not written) or entitlement.state != left[STATE]:
        return seen
    # A key that someone has added to one of our objects is no limit of the plan's.
    planned = limits_in_force(name, replace(live, objects=result.objects), settings)
    return replace(seen, due=subscription_terms(entitlement) | {key: left[key] for key in planned if key in left})


def _with_its_entry(
    seen: Observation, entitlement: Entitlement, roster: Roster, catalogue: Catalogue, settings: Settings, provider: str
) -> Observation:
    organization, note = roster.organizations.get(seen.name, entitlement.organization), roster.notes.get(seen.name)
    dated, labels = list(dated_changes(entitlement, catalogue, settings, provider)), _storable(organization.labels)
    return replace(
        seen,
        entitled=subscription_terms(entitlement),
        billing=billing_of(entitlement, catalogue, provider),
        labels=labels,
        has_more_labels=len(labels) < len(organization.labels),
        passed=tuple(change for change in dated if change.at <= seen.at),
        basis=Basis(
            _digests(organization),
            format_time(entitlement.changes_at[0]) if entitlement.changes_at else "",
            digest_of(note.at, note.why) if note else "",
            tuple(change for change in dated if change.at > seen.at),
        ),
        note=Author(Source(note.source), note.who, note.why) if note and note.is_current else None,
        is_listed=not settings.live_organizations and seen.name not in roster.lent,
        reasons=list(filter(None, [organization.hold, *(grant.reason for grant in entitlement.grants)])),
    )


def provider_of(annotations: Mapping[str, str], settings: Settings) -> str:
    """Where files decide, no annotation counts."""
    found = (provider for key, provider in _PROVIDERS.items() if annotations.get(key))
    return next(found, "") if settings.live_organizations else ""


def terms_in_force(name: str, live: Live, settings: Settings) -> dict[str, str]:
    """Without a price, which no object has."""
    hrq = live.original(hrq_key(name))
    terms = {
        PLAN: plan_in_force(name, live),
        ADDONS: describe_addons((hrq and noted_addons(hrq)) or {}),
        STATE: (state_in_force(name, live) or State.NONE).value,
    }
    limits = only_ours(as_strings(limits_in_force(name, live, settings)), settings)
    return {key: value for key, value in terms.items() if value} | limits


def only_ours(terms: Terms, settings: Settings) -> dict[str, str]:
    """With live annotations, project quotas stay in force as the tenant's own. They were not lifted."""
    return {
        key: value for key, value in terms.items() if not (settings.live_organizations and key.startswith(PROJECTS))
    }


def _storable(labels: Mapping[str, str]) -> Mapping[str, str]:
    """The shortest are kept, as a customer's number is among them."""
    kept, room = set(), MAX_LABEL_CHARACTERS
    for size, key in sorted((len(key) + len(value), key) for key, value in labels.items()):
        if size > room:
            break
        kept.add(key)
        room -= size
    return {key: value for key, value in labels.items() if key in kept}


def _edited(name: str, live: Live, found: Terms, settings: Settings) -> set[str]:
    hrq, user = live.original(hrq_key(name)), live.original(s3_user_key(name, settings))
    edited = found.keys() - limits_in_force(name, live, settings, hand_edits=False).keys() - set(SUBSCRIPTION)
    # Lifting a quota takes the plan's label off the S3 user.
    if is_state_tampered(name, live, settings) or (not hrq and user and names.PLAN_ID in labels_of(user)):
        edited.add(STATE)
    if is_relabelled(hrq) if hrq else STATE in edited:
        edited |= {PLAN, ADDONS}
    return edited


def _editors(result: Reconciliation) -> list[str]:
    edits = ((each.existing, field.keys) for each in result.changes if each.existing for field in each.differences)
    return sorted({each for live, keys in edits if (each := editor_of(live, *keys))} - {names.FIELD_MANAGER})


def _last_written(name: str, live: Live, settings: Settings) -> tuple[datetime | None, bool]:
    """Only an apply sets a subscription. Our other writes to an HRQ keep notes."""
    hrq = live.original(hrq_key(name))
    times = [
        datetime.fromisoformat(entry["time"])
        for manifest in ([hrq] if hrq else live.objects.values())
        for entry in manifest["metadata"].get("managedFields") or ()
        if entry.get("manager") == names.FIELD_MANAGER and entry.get("time")
        if not hrq or entry.get("operation") == "Apply"
    ]
    created = hrq and is_ours(hrq, settings.owner) and hrq["metadata"].get("creationTimestamp")
    # The two times are whole seconds, and are taken a moment apart.
    is_once = bool(times and created) and abs(max(times) - datetime.fromisoformat(str(created))) <= timedelta(seconds=1)
    return max(times, default=None), is_once


def _digests(organization: Organization) -> list[str]:
    """`watch` stores a `next` that is due, and a grace that has ended, and neither is anyone's edit."""
    organization = replace(organization, labels={}, suspended_at=None)
    forms = [organization, *([organization.as_of(organization.next.at)] if organization.next else [])]
    if organization.subscription is State.SUSPENDED:
        forms += [replace(form, subscription=State.CANCELED) for form in forms]
    return [digest_of(repr(form)) for form in forms]
