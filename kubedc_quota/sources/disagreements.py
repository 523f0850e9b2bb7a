"""Finds Organizations whose annotations contradict the files, in a stack that takes its organizations from files.

The files decide the limits, but Kube-DC and its console still read the annotations.
"""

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
    by_advice: dict[str, list[str]] = {_UNLISTED: [], _OUTDATED: [], _BILLED_OTHERWISE: []}
    for organization in objects:
        name = organization["metadata"]["name"]
        annotations = annotations_of(organization)
        state = _STATES.get(annotations.get(names.SUBSCRIPTION, "").strip())
        plan = annotations.get(names.PLAN_ID, "").strip()
        if state is None or organization["metadata"].get("namespace") != name or not settings.shard.includes(name):
            continue
        entry = roster.organizations.get(name)
        if entry is None:
            if plan and state is not State.NONE:
                by_advice[_UNLISTED].append(name)
        elif not _agrees(entry, plan, state, settings, now):
            listed = _plan_and_state(entry.as_of(now).plan, entry.subscription)
            sides = f"annotated {_plan_and_state(plan, state)}; listed {listed}"
            by_advice[_BILLED_OTHERWISE if is_set_by_provider(annotations) else _OUTDATED].append(f"{name} ({sides})")
    return [
        Disagreement(Problem(LIVE, 0, "", f"{listing(organizations, 200)}: {advice}"), is_unlimited=advice == _UNLISTED)
        for advice, organizations in by_advice.items()
        if organizations
    ]


def _agrees(entry: Organization, plan: str, state: State, settings: Settings, now: datetime) -> bool:
    """Whether the annotations match the entry, either as it is written or as its dates have changed it since."""
    listed = (entry.subscription, effective_state(entry, settings, now)[0])
    has_same_state = state in listed or (state.paying and entry.subscription.paying)
    return has_same_state and (state is State.NONE or plan in ("", entry.plan, entry.as_of(now).plan))


def _plan_and_state(plan: str | None, state: State) -> str:
    return f"{printable(plan[:63])}, {state}" if plan and state is not State.NONE else state.value
