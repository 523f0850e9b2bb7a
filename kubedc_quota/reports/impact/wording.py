"""The sentences of an impact report, which the terminal and the pull-request comment share."""

from collections.abc import Iterator
from typing import NamedTuple

from kubedc_quota.errors import counted
from kubedc_quota.quota.limits import Effect
from kubedc_quota.quota.summary import trials_note
from kubedc_quota.reports.fields import FieldChange
from kubedc_quota.reports.impact.compare import Impact
from kubedc_quota.reports.wording import UNKNOWN, UNLIMITED

MAX_CURRENCIES = 10

_TERMS = ("plan", "state", "grants", "hold", "endsAt", "graceEnds", "next")

EFFECTS = {
    Effect.REMOVED: "no longer listed",
    Effect.UNREADABLE: "unreadable",
    Effect.STOPPED: "stopped",
    Effect.SUSPENDED: "suspended",
    Effect.UNLIMITED: "made unlimited",
    Effect.LOSES: "lowered",
    Effect.MIXED: "partly lowered",
    Effect.RESTORED: "restored",
    Effect.GAINS: "raised",
    Effect.NEW: "new",
    Effect.OTHER: "with the same limits",
}

_CONSEQUENCES = {
    Effect.UNREADABLE: "These get no further update, because their annotations no longer match the catalogue",
    Effect.STOPPED: "Their workloads are stopped",
    Effect.SUSPENDED: "Suspended, so nothing new starts",
    Effect.UNLIMITED: "Their quota is lifted altogether",
}


class Caution(NamedTuple):
    text: str
    organizations: list[str]


def verdict(impact: Impact) -> str:
    if not impact.changed:
        return f"No organization changes; {impact.unchanged:,} unchanged."
    counts = {words: len(impact.with_effect(effect)) for effect, words in EFFECTS.items()}
    effects = [f"{count:,} {words}" for words, count in counts.items() if count]
    over = f" {len(impact.over_quota):,} would be over quota." if impact.over_quota else ""
    changed = f"{counted(impact.changed, 'organization')} change{'s' if impact.changed == 1 else ''}"
    return f"{changed}: {', '.join(effects)}; {impact.unchanged:,} unchanged.{over}"


def revenue_line(impact: Impact) -> str:
    changes = impact.revenue
    if changes is None:
        return "The change in monthly revenue is unknown."
    figures = [str(change) for change in changes[:MAX_CURRENCIES]]
    if len(changes) > MAX_CURRENCIES:
        figures.append("...")
    unpriced = f", leaving out {len(impact.unpriced):,} with an unknown price" if impact.unpriced else ""
    return (
        f"Monthly revenue: {'; '.join(figures) or 'none'}{unpriced}.{trials_note(impact.fleet.entitlements.values())}"
    )


def alerts(impact: Impact) -> Iterator[Caution]:
    if impact.abandoned:
        outcome = "keeps the quota" if impact.fleet.settings.live_organizations else "refuses to run"
        text = f"Removing an entry lifts no quota, and `pulumi up` {outcome}. Use `subscription: none` for"
        yield Caution(text, impact.abandoned)
    for effect, consequence in _CONSEQUENCES.items():
        if names := impact.with_effect(effect):
            yield Caution(consequence, names)
    if impact.without_object_storage:
        text = "A run does not take S3 away because a plan lacks objectStorage. Set that field, to 0 for no S3, for"
        yield Caution(text, impact.without_object_storage)
    if impact.on_retired_plans:
        yield Caution("These join a plan that is disabled", impact.on_retired_plans)
    if impact.usage_unknown:
        yield Caution("Usage is unknown, so these may not fit", impact.usage_unknown)
    if impact.by_quotas_alone:
        yield Caution("No pod could be read, so these are judged by their quotas alone", impact.by_quotas_alone)
    if impact.tight:
        yield Caution("These would exceed a limit, which the run only warns of", impact.tight)
    if impact.tightened and not impact.usage_checked:
        yield Caution("No cluster was read, so these may not fit", impact.tightened)


def sides(change: FieldChange, effect: Effect | None = None) -> list[str]:
    """Returns the old and the new value as text, or one value if there is only one side.

    `effect` is None for a change to the catalogue or to a setting.
    """
    if effect in (Effect.NEW, Effect.UNREADABLE, Effect.REMOVED):
        return [change.after or change.before or ""]
    if effect is None:
        absent = "not set"
    elif change.field == "price":
        absent = "none" if effect is Effect.UNLIMITED else UNKNOWN
    elif change.field in _TERMS or change.field.startswith(("addons.", "limitRange.")):
        absent = "none"
    else:
        absent = UNLIMITED
    return [absent if value is None else value for value in (change.before, change.after)]
