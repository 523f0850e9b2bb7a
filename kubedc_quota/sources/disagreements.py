"""Where files decide, and the Organizations' annotations say otherwise. Kube-DC and its console still read those."""

from collections.abc import Iterable
from datetime import datetime

from kubedc_quota.errors import Problem, listing, printable
from kubedc_quota.quota import names
from kubedc_quota.quota.entitlement import effective_state
from kubedc_quota.quota.kinds import Manifest, annotations_of
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.settings import LIVE, Settings
from kubedc_quota.sources.annotations import is_set_by_provider
from kubedc_quota.sources.roster import Disagreement, Roster

_UNLISTED = (
    "a subscription is in their annotations, but no file lists them, so no plan limits them. "
    "List them; `quotactl import` prints entries."
)
_OUTDATED = "the files count. Correct the file if it is wrong. Otherwise `quotactl export` updates the annotations."
_BILLED_OTHERWISE = (
    "the files count, but a payment provider sets the annotations. Correct the file, or the subscription there."
)
_STATES = {state.value: state for state in State}


def compare_with_files(
    roster: Roster, objects: Iterable[Manifest], settings: Settings, now: datetime
) -> list[Disagreement]:
    found: dict[str, list[str]] = {_UNLISTED: [], _OUTDATED: [], _BILLED_OTHERWISE: []}
    for organization in objects:
        name, annotations = organization["metadata"]["name"], annotations_of(organization)
        state = _STATES.get(annotations.get(names.SUBSCRIPTION, "").strip())
        plan = annotations.get(names.PLAN_ID, "").strip()
        if state is None or organization["metadata"].get("namespace") != name or not settings.shard.includes(name):
            continue
        if (entry := roster.organizations.get(name)) is None:
            if plan and state is not State.NONE:
                found[_UNLISTED].append(name)
        elif not _agrees(entry, plan, state, settings, now):
            sides = f"annotated {_terms(plan, state)}; listed {_terms(entry.as_of(now).plan, entry.subscription)}"
            found[_BILLED_OTHERWISE if is_set_by_provider(annotations) else _OUTDATED].append(f"{name} ({sides})")
    return [
        Disagreement(Problem(LIVE, 0, "", f"{listing(who, 200)}: {outcome}"), is_unlimited=outcome == _UNLISTED)
        for outcome, who in found.items()
        if who
    ]


def _agrees(entry: Organization, plan: str, state: State, settings: Settings, now: datetime) -> bool:
    """The annotations may be as the entry is written, or as the clock has made it since."""
    listed = (entry.subscription, effective_state(entry, settings, now)[0])
    has_same_state = state in listed or (state.paying and entry.subscription.paying)
    return has_same_state and (state is State.NONE or plan in ("", entry.plan, entry.as_of(now).plan))


def _terms(plan: str | None, state: State) -> str:
    return f"{printable(plan[:63])}, {state}" if plan and state is not State.NONE else state.value
