"""Reads a subscription from the annotations of an Organization, and spells an entry's fields as annotations.

The Organization may be in the cluster, or a manifest in a file.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from typing import Any, TypeVar

from kubedc_quota.errors import Problem, printable, quote
from kubedc_quota.quota import names
from kubedc_quota.quota.doubts import subscription_doubts
from kubedc_quota.quota.fields import format_time, parse_count, parse_end, parse_name, parse_price, parse_time
from kubedc_quota.quota.grants import MAX_GRANTS, Grant
from kubedc_quota.quota.kinds import Manifest, annotations_of, dig, mapping_at
from kubedc_quota.quota.organization import Next, Organization, State, Subscription, parse_hold, parse_state
from kubedc_quota.quota.overrides import Overrides
from kubedc_quota.quota.settings import LIVE, Settings
from kubedc_quota.quota.spelling import near_miss
from kubedc_quota.sources.catalogue import Offers
from kubedc_quota.sources.document import Document
from kubedc_quota.sources.notes import note_in
from kubedc_quota.sources.roster import Roster, Unreadable, reserved_name, unknown_next, unknown_offers
from kubedc_quota.sources.validation import validate

T = TypeVar("T")

MAX_JSON_LENGTH = 16_384
NO_STATE = f"has a plan but no {names.SUBSCRIPTION} annotation, so it gets no quota. Set that to active."

_ADDONS_SHAPE = 'Write it like [{"addonId":"turbo-x1","quantity":1}].'
_GRANTS_SHAPE = 'Write it like [{"cpu":4,"until":"2027-01-31","reason":"migration"}].'
_LABELS_SHAPE = 'Write it like {"customer":"C-1042"}.'
_QUANTITY_WORDS = ("qty", "count", "amount", "units", "number", "num", "n", "times")
_SUBSCRIPTION_KEYS = (
    names.SUBSCRIPTION,
    names.PLAN_ID,
    names.ADDONS,
    names.SUSPENDED_AT,
    names.GRANTS,
    names.ENDS_AT,
    names.HOLD,
    names.PRICE,
    names.OVERRIDES,
    names.NEXT,
)
_EXTRAS = {names.ADDONS, names.GRANTS, names.PRICE, names.OVERRIDES, names.NEXT}
"""The annotations that only adjust a plan. If just these are unreadable, the plan itself can still be given."""

BY_FIELD = {
    "plan": names.PLAN_ID,
    "subscription": names.SUBSCRIPTION,
    "suspendedAt": names.SUSPENDED_AT,
    "endsAt": names.ENDS_AT,
    "hold": names.HOLD,
    "addons": names.ADDONS,
    "price": names.PRICE,
    "overrides": names.OVERRIDES,
    "next": names.NEXT,
    "grants": names.GRANTS,
    "labels": names.LABELS,
}
"""The annotation for each field of an entry. `projects` has none."""
PROVIDERS_FIELDS = frozenset({"plan", "addons", "subscription", "suspendedAt", "endsAt"})
"""The fields that a payment provider sets, if a provider bills the organization."""


def parse_addons(value: object) -> dict[str, int]:
    """Parses the add-ons annotation. The quantities of an add-on that is listed twice are added up."""
    addons: Counter[str] = Counter()
    for entry in _entries(value, "add-ons", _ADDONS_SHAPE):
        addon = entry.get("addonId")
        if not isinstance(addon, str):
            raise ValueError(f"{quote(value)} is not a list of add-ons. {_ADDONS_SHAPE}")
        # Kube-DC may add keys of its own. But a quantity under another name would silently count as 1.
        misspelt_key = None if "quantity" in entry else next(filter(_looks_like_quantity, entry), None)
        if misspelt_key:
            raise ValueError(f'{quote(addon)} has the unknown key {quote(misspelt_key)}. Did you mean "quantity"?')
        try:
            addons[addon] += parse_count(entry.get("quantity", 1))
        except ValueError as error:
            raise ValueError(f"the quantity of {quote(addon)}: {error}") from None
    return dict(addons)


def parse_grants(value: object) -> tuple[Grant, ...]:
    entries = _entries(value, "grants", _GRANTS_SHAPE)
    if len(entries) > MAX_GRANTS:
        raise ValueError(f"has more than {MAX_GRANTS} grants. Remove those that have ended.")
    problems: list[Problem] = []
    grants = [validate(Grant, entry, Document("", None), problems, (index,)) for index, entry in enumerate(entries)]
    if problems:
        raise ValueError(" ".join(map(str, sorted(problems)[:5])))
    return tuple(filter(None, grants))


def _parse_overrides(value: object) -> Overrides:
    return _field_of("overrides", _json(value, 'Write it like {"requests.cpu":20}.')).overrides


def parse_next(value: object) -> Next | None:
    return _field_of("next", _json(value, 'Write it like {"at":"2028-01-01","plan":"pro-pool"}.')).next


def read_labels(organization: Manifest) -> tuple[dict[str, str], list[tuple[str, str]]]:
    """The labels in the labels annotation, and the fault if that annotation cannot be read.

    Without a readable annotation, the labels are those of the object's own metadata.
    """
    own_labels = dict(mapping_at(organization, "metadata", "labels"))
    text = dig(organization, "metadata", "annotations", names.LABELS)
    if not text:
        return own_labels, []
    try:
        labels = _json(text, _LABELS_SHAPE)
        if not (isinstance(labels, dict) and all(isinstance(value, str) for value in labels.values())):
            raise ValueError(f"{quote(text)} does not map each key to a text. {_LABELS_SHAPE}")
        "".join([*labels, *labels.values()]).encode()  # This raises for half of a surrogate pair.
        return _field_of("labels", labels).labels, []
    except UnicodeError:
        return own_labels, [(names.LABELS, "has a \\u escape that is only half of a character. Remove it.")]
    except ValueError as error:
        return own_labels, [(names.LABELS, str(error))]


def _field_of(name: str, value: object) -> Subscription:
    """Validates one field by the rules of an organizations file, and returns a model with only that field."""
    problems: list[Problem] = []
    if model := validate(Subscription, {name: value}, Document("", None), problems):
        return model
    raise ValueError(" ".join(map(str, sorted(problems)[:5])))


def annotations_for(terms: Mapping[str, Any]) -> dict[str, str | None]:
    """The annotations that stand for valid fields of an entry. A value of None removes the annotation."""
    annotations = {BY_FIELD[field]: _annotation_of(field, value) for field, value in terms.items()}
    if "plan" in terms:
        annotations[names.PLAN_NAME] = None  # It would go on showing the name of the old plan.
    return annotations


def _annotation_of(field: str, value: Any) -> str | None:
    if not value:
        # These two are reset, not removed. A missing annotation would mean no subscription, or the object's own labels.
        return {"subscription": State.ACTIVE.value, "labels": "{}"}.get(field)
    if field in ("suspendedAt", "endsAt"):
        return format_time(parse_end(value) if field == "endsAt" else parse_time(value))
    if field == "addons":
        value = [{"addonId": addon, "quantity": parse_count(count)} for addon, count in sorted(value.items())]
    return str(value) if isinstance(value, str) else json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def entry_in(annotations: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of `annotations_for`. An annotation that cannot be parsed is kept as text."""
    entry = {field: annotations[key] for field, key in BY_FIELD.items() if annotations.get(key)}
    for field in entry.keys() & {"addons", "overrides", "next", "grants", "labels"}:
        with suppress(ValueError):
            entry[field] = parse_addons(entry[field]) if field == "addons" else _json(entry[field], "")
    return entry


def folded(move: Next) -> dict[str, Any]:
    """The changes that replace a `next` whose time has come with the values that it names."""
    return {key: value for key, value in move.terms().items() if key != "at"} | {"next": None}


def _json(value: object, shape: str) -> Any:
    """Parses an annotation. Numbers stay text, as they do in a file. `shape` is the advice for an error."""
    if not isinstance(value, str) or len(value) > MAX_JSON_LENGTH:
        raise ValueError(f"must be JSON in quotes, of at most {MAX_JSON_LENGTH:,} characters. {shape}")
    try:
        return json.loads(
            value.strip() or "null", parse_int=str, parse_float=str, object_pairs_hook=_without_duplicate_keys
        )
    except (json.JSONDecodeError, RecursionError):
        raise ValueError(f"{quote(value)} is not JSON. {shape}") from None


def _entries(value: object, noun: str, shape: str) -> list[dict[str, Any]]:
    entries = _json(value, shape)
    if entries is not None and not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise ValueError(f"{quote(value)} is not a list of {noun}. {shape}")
    return entries or []


def _without_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    for key, value in pairs:
        if entry.setdefault(key, value) != value:
            raise ValueError(f"an entry has {quote(key)} twice. Keep one of them.")
    return entry


def _looks_like_quantity(key: str) -> bool:
    return key != "addonId" and (key.lower() in _QUANTITY_WORDS or bool(near_miss(key, ["quantity"], cutoff=0.7)))


def subscription_annotations(annotations: Mapping[str, Any]) -> dict[str, Any]:
    """The annotations that decide an organization's limits and price."""
    return {key: annotations[key] for key in _SUBSCRIPTION_KEYS if key in annotations}


def is_set_by_provider(annotations: Mapping[str, Any]) -> bool:
    return any(map(annotations.get, names.PROVIDER_IDS))


def has_subscription(annotations: Mapping[str, Any]) -> bool:
    return names.SUBSCRIPTION in annotations or bool(annotations.get(names.HOLD))


def read_annotations(
    name: str, annotations: Mapping[str, Any], offers: Offers | None
) -> tuple[Organization, list[tuple[str, str]]]:
    """Reads as much of the subscription as it can. Also returns each faulty annotation's key and message."""
    faults = []

    def read(key: str, parse: Callable[[object], T], default: T) -> T:
        try:
            return parse(annotations[key]) if annotations.get(key) or key == names.SUBSCRIPTION else default
        except ValueError as error:
            faults.append((key, str(error)))
            return default

    hold = read(names.HOLD, parse_hold, "")
    state = read(names.SUBSCRIPTION, parse_state, State.SUSPENDED) if names.SUBSCRIPTION in annotations else State.NONE
    if state is State.NONE:
        return Organization(name, None, state, hold=hold), faults
    plan = read(names.PLAN_ID, _stripped, None)
    addons: dict[str, int] = read(names.ADDONS, parse_addons, {})
    grants: tuple[Grant, ...] = read(names.GRANTS, parse_grants, ())
    # A date is read only in the state that uses it, so that a stale date cannot fail a paying organization.
    is_suspended = state is State.SUSPENDED and names.SUBSCRIPTION not in dict(faults)
    suspended_at = read(names.SUSPENDED_AT, parse_time, None) if is_suspended else None
    ends_at = read(names.ENDS_AT, parse_end, None) if state.can_end else None
    for path, message in unknown_offers(plan, addons, state, offers):
        faults.append((names.PLAN_ID if path[0] == "plan" else names.ADDONS, message))
    price = read(names.PRICE, parse_price, None)
    move = read(names.NEXT, parse_next, None)
    overrides: Overrides = read(names.OVERRIDES, _parse_overrides, {})
    faults += [(names.NEXT, message) for _, message in unknown_next(move, offers)]
    idle = _idle_dates(annotations, state)
    return Organization(
        name, plan, state, addons, {}, suspended_at, grants, ends_at, hold, price, overrides, move, idle_dates=idle
    ), faults


def _idle_dates(annotations: Mapping[str, Any], state: State) -> dict[str, datetime]:
    """The readable dates that this state does not use, by the field of `Organization`."""
    dates = {}
    for field, key, parse, is_used in (
        ("suspended_at", names.SUSPENDED_AT, parse_time, state is State.SUSPENDED),
        ("ends_at", names.ENDS_AT, parse_end, state.can_end),
    ):
        if annotations.get(key) and not is_used:
            with suppress(ValueError):
                dates[field] = parse(annotations[key])
    return dates


def annotation_doubts(annotations: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Warnings about annotations that cause no error, but are probably not what was meant."""
    for key in annotations:
        meant = _meant_annotation(key)
        if meant and meant not in annotations:
            yield key, f"is not an annotation that is read. Did you mean {quote(meant)}?"
    if annotations.get(names.ENDS_AT) and annotations.get(names.SUBSCRIPTION) in (State.ACTIVE, State.PAST_DUE):
        yield names.ENDS_AT, "does nothing unless the subscription is trialing or canceling. Remove it, or set that."
    if not (annotations.get(names.ADDONS) or annotations.get(names.GRANTS)):
        return
    with suppress(ValueError):  # `read_annotations` reports an annotation that cannot be parsed.
        addons = {
            str(addon.get("addonId")): addon.get("quantity")
            for addon in _entries(annotations.get(names.ADDONS, ""), "", "")
        }
        entry = {"addons": addons, "grants": _entries(annotations.get(names.GRANTS, ""), "", "")}
        for path, message in subscription_doubts({key: value for key, value in entry.items() if value}):
            yield (names.ADDONS if path[0] == "addons" else names.GRANTS), f"{printable(str(path[-1]))}: {message}"


@lru_cache(maxsize=1024)
def _meant_annotation(key: str) -> str | None:
    """The annotation of ours that this key is probably a misspelling of."""
    domain, _, name = key.rpartition("/")
    if key in (*BY_FIELD.values(), names.PLAN_NAME) or not near_miss(domain, ["billing.kube-dc.com", "kube-dc.com"]):
        return None
    by_name = {known.rpartition("/")[2]: known for known in BY_FIELD.values()}
    return by_name.get(near_miss(name, by_name) or "")


def _stripped(value: object) -> str | None:
    return value.strip() if isinstance(value, str) else None


def identity_fault(name: object, namespace: object, settings: Settings) -> str | None:
    """Why an organization cannot have this name or namespace, or None if it can."""
    try:
        name = parse_name(name)
    except ValueError as error:
        return str(error)
    # Whoever can make an Organization in one namespace must not be able to set another namespace's plan.
    if namespace not in (None, name):
        return f"is in the namespace {quote(namespace)}. An Organization belongs in the namespace of its own name."
    return reserved_name(name, settings)


def live_roster(objects: Iterable[Manifest], offers: Offers, settings: Settings) -> Roster:
    """Reads the cluster's Organizations. It never raises, so that one bad annotation cannot block the others."""
    roster = Roster()
    for manifest in objects:
        name = manifest["metadata"]["name"]
        annotations = annotations_of(manifest)
        if fault := identity_fault(name, manifest["metadata"].get("namespace"), settings):
            roster.warnings.append(Problem(LIVE, 0, name, f"{fault} It is ignored."))
            continue
        roster.places[name] = (LIVE, 0)
        roster.warnings += [roster.problem(name, f"{key}: {text}") for key, text in annotation_doubts(annotations)]
        if not has_subscription(annotations):
            roster.unannotated.add(name)
            if annotations.get(names.PLAN_ID):
                roster.warnings.append(roster.problem(name, NO_STATE))
            continue
        note = note_in(annotations) if settings.history else None
        if note:
            roster.notes[name] = note
        organization, faults = read_annotations(name, annotations, offers)
        if faults:
            reason = " ".join(f"{key}: {message}" for key, message in faults)
            only_extras = dict(faults).keys() <= _EXTRAS
            reliable = reliable_part(stated_subscription(name, annotations), offers)
            roster.unreadable[name] = Unreadable(reason, reliable, only_extras)
        else:
            labels, faults = read_labels(manifest)
            roster.organizations[name] = replace(organization, labels=labels) if labels else organization
            # Labels set no limit, so unreadable labels are only a warning.
            roster.warnings += [roster.problem(name, f"{key}: {text} It is ignored.") for key, text in faults]
    return roster


def stated_subscription(name: str, annotations: Mapping[str, Any]) -> Organization:
    """Reads the subscription for the sake of its state. An unreadable state counts as active, to stop nobody."""
    organization, faults = read_annotations(name, annotations, None)
    return replace(organization, subscription=State.ACTIVE) if names.SUBSCRIPTION in dict(faults) else organization


def reliable_part(organization: Organization, offers: Offers | None) -> Organization:
    """The organization without what adjusts its plan, and without the plan too unless the catalogue has it."""
    plan = organization.plan if offers and organization.plan in offers.plans else None
    return replace(organization, plan=plan, addons={}, grants=(), overrides={}, next=None)
