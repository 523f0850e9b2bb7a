"""Turns a fleet into the rollout of one run, running the guards on the way."""

from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.snapshot import object_queries, read_snapshot
from kubedc_quota.errors import RefusedError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.entitlement import Entitlement
from kubedc_quota.quota.kinds import Manifest, dig, labels_of
from kubedc_quota.quota.manifests import hrq_key, organization_manifests
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.summary import describe, summarize
from kubedc_quota.rollout.chores import Agenda, Chore, Intent, find_chores
from kubedc_quota.rollout.downgrades import below_usage
from kubedc_quota.rollout.fleet import Fleet, connect, load_fleet
from kubedc_quota.rollout.leftovers import edited_by_others, still_running
from kubedc_quota.rollout.model import Destination, Rollout
from kubedc_quota.rollout.preflight import admission_faults, identity_faults
from kubedc_quota.rollout.settlement import Settlement, settle
from kubedc_quota.sources.stack import Stack


@dataclass(frozen=True)
class Survey:
    """The fleet, the cluster, and what lies between them. Making one only reads, and refuses nothing."""

    cluster: Cluster
    settlement: Settlement
    intent: Intent
    agenda: Agenda

    @property
    def fleet(self) -> Fleet:
        return self.settlement.fleet


def plan_rollout(stack: Stack, now: datetime, *, read_only: bool = False) -> Rollout:
    """With `read_only`, the caller will not write, so its right to write is not checked."""
    if stack.settings.render_to:
        return rendered_rollout(load_fleet(stack, now))
    cluster = connect(stack.settings)
    survey = survey_cluster(load_fleet(stack, now, cluster), cluster)
    refusals, warnings = judge(survey)
    if not read_only:
        refusals += write_faults(survey, warnings)
    if refusals:
        raise RefusedError(refusals)
    return cluster_rollout(
        survey, [*warnings, *still_running(survey.settlement, cluster), *edited_by_others(survey.settlement)]
    )


def survey_cluster(fleet: Fleet, cluster: Cluster, *, lifting: bool = True) -> Survey:
    """Without `lifting`, no chore removes a quota."""
    settings = fleet.settings
    settlement = settle(fleet, read_snapshot(cluster, object_queries(settings)))
    states = {name: each.state for name, each in settlement.entitlements.items()}
    unsubscribed = [name for name, state in states.items() if state is State.NONE and lifting]
    intent = Intent(
        owner=settings.owner,
        cluster_id=cluster.uid,
        context=settings.context,
        cluster_pinned=bool(settings.cluster_id),
        s3_namespace=settings.object_store.namespace if settings.object_store.enabled else "",
        live=settings.live_organizations,
        stop=[name for name, state in states.items() if state is State.CANCELED],
        restore=[name for name, state in states.items() if not state.lapsed],
        unsubscribed=unsubscribed,
        take_over=[name for name in unsubscribed if settings.takes_over(name)],
        prune_projects_of=list(states) if lifting and not settings.live_organizations else [],
        project_namespaces=[
            names.project_namespace(name, project)
            for name, each in fleet.entitlements.items()
            for project in each.organization.projects
        ],
    )
    return Survey(cluster, settlement, intent, find_chores(intent, settlement.snapshot))


def judge(survey: Survey, *, tolerant: bool = False) -> tuple[list[str], list[str]]:
    """The refusals and the warnings. A `tolerant` run goes around obstacles as one from live annotations does."""
    settlement, settings = survey.settlement, survey.fleet.settings
    refusing = not (settings.live_organizations or tolerant)
    refusals: list[str] = []
    warnings = [*map(str, survey.fleet.warnings), *settlement.warnings, *survey.agenda.warnings]
    (refusals if refusing else warnings).extend(settlement.describe_obstacles(refusing=refusing))
    for name, shortfalls in below_usage(settlement, survey.cluster).items():
        finding = f"{name} would be below its usage: {'; '.join(shortfalls[:10])}."
        if settings.live_organizations or settings.allows_below_usage(name):
            warnings.append(f"{finding} What runs stays, and nothing more is admitted.")
        else:
            refusals.append(f"{finding} Have it free that first, or add {name} to the setting allowBelowUsage.")
    return refusals, warnings


def write_faults(survey: Survey, warnings: list[str]) -> list[str]:
    """Why the cluster would refuse our writes."""
    if faults := identity_faults(survey.cluster, survey.fleet.settings):
        return faults
    denials = admission_faults(survey.cluster, survey.settlement, survey.agenda.chores)
    if not survey.fleet.settings.live_organizations:
        return denials
    # A denial may concern one organization alone, which must not hold up the others.
    warnings += denials
    return []


def rendered_rollout(fleet: Fleet) -> Rollout:
    organizations = {name: organization_manifests(each, fleet.settings) for name, each in fleet.entitlements.items()}
    return Rollout(
        Destination(render_to=fleet.settings.render_to),
        {name: objects for name, objects in organizations.items() if objects},
        *_split_shared(fleet.shared_manifests()),
        outputs=_outputs(fleet.entitlements, {}),
        warnings=[str(each) for each in fleet.warnings],
    )


def cluster_rollout(survey: Survey, warnings: list[str]) -> Rollout:
    settlement, settings = survey.settlement, survey.fleet.settings
    held = {
        name: _describe_held(settlement.snapshot.objects.get(hrq_key(name)), reason)
        for name, reason in settlement.held.items()
    }
    return Rollout(
        Destination(context=settings.context, cluster_id=survey.cluster.uid, retain=settings.retain),
        dict(sorted(settlement.organizations.items())),
        *_split_shared(settlement.shared),
        outputs=_outputs(settlement.entitlements, held),
        lifecycle=asdict(survey.intent),
        awaited=sorted({chore.organization for chore in survey.agenda.chores}),
        notices=[_announce(chore, settlement) for chore in survey.agenda.chores],
        warnings=warnings,
    )


def _announce(chore: Chore, settlement: Settlement) -> str:
    return f"{chore.organization} ({settlement.entitlements[chore.organization].state}): {chore}"


def _split_shared(shared: list[Manifest]) -> tuple[list[Manifest], list[Manifest]]:
    catalogue = [each for each in shared if each["kind"] == kinds.CONFIG_MAP.name]
    return catalogue, [each for each in shared if each not in catalogue]


def _describe_held(hrq: Manifest | None, reason: str) -> dict[str, Any]:
    labels = labels_of(hrq) if hrq else {}
    hard = dig(hrq, "spec", "hard") or {}
    return {"plan": labels.get(names.PLAN_ID), "state": labels.get(names.SUBSCRIPTION), "hard": hard, "held": reason}


def _outputs(entitlements: dict[str, Entitlement], held: dict[str, Any]) -> dict[str, Any]:
    organizations = {name: describe(each) for name, each in entitlements.items()} | held
    return {
        "organizations": dict(sorted(organizations.items())),
        "summary": {**summarize(entitlements.values()), "held": len(held)},
    }
