"""Decides whether an obstacle refuses a run or fails it at the end, and asks the cluster about further obstacles.

A person has reviewed the files and can correct them, so a fault in a file refuses the whole run. What a tenant does to
its own namespaces, or a payment provider to one organization's annotations, must not delay the other organizations.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from kubedc_quota.cluster.access import (
    denied,
    deployer_permissions,
    history_permissions,
    identity,
    object_permissions,
    workload_permissions,
    writers_permissions,
)
from kubedc_quota.cluster.client import Cluster, ClusterError, Refusal, UnreachableError, concurrently
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds
from kubedc_quota.quota.admission import PROTECTION_KEYS
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.result import Action, Cause, Change, Obstacle, Reconciliation
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.reconcile.workloads import SCALED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.field_managers import is_unsettled
from kubedc_quota.run.writes import LAPSING, write_object

MANY_WRITES = 50
"""If a run from files has more low-risk writes than this, it tries only one of each type as a dry run.

HNC's webhook handles one write at a time, so trying them all would be slow.
"""

_PROJECT_QUOTA_FIX = (
    "Kube-DC's admission policy lets only its backend write project-quota: exempt the deployer there "
    "(docs/cluster.md), or remove `projects` from the organizations file"
)

Answers = dict[str, dict[ObjectKey, str]]
"""For each organization, the API server's message for each write that it refused."""


class _NoRight(str):
    """A refusal because the identity lacks a right. Any other refusal comes from a policy or a webhook."""

    __slots__ = ()


def refusals(change_set: ChangeSet) -> list[str]:
    """The reasons why the run may change nothing at all. A run from live annotations never has any."""
    if change_set.fleet.settings.live_organizations:
        return []
    found = [(result, obstacle) for result in change_set for obstacle in _for_review(result)]
    in_the_files = (Cause.UNLISTED, Cause.BELOW_USAGE, Cause.NO_OBJECT_STORAGE)
    if any(obstacle.cause in in_the_files or not _is_deployed(result, change_set) for result, obstacle in found):
        return list(describe(obstacle for _, obstacle in found))
    return []


def failing_obstacles(change_set: ChangeSet) -> list[Obstacle]:
    """The obstacles that fail the run at the end. An unlisted organization is not one, because it keeps its quota."""
    return [obstacle for result in change_set for obstacle in result.obstacles if obstacle.cause is not Cause.UNLISTED]


def obstacles_for_review(change_set: ChangeSet) -> list[Obstacle]:
    """The `failing_obstacles` that also fail the preview of a run from files."""
    obstacles = (obstacle for result in change_set for obstacle in _for_review(result))
    return [obstacle for obstacle in obstacles if obstacle.cause is not Cause.UNLISTED]


def _for_review(result: Reconciliation) -> list[Obstacle]:
    """The obstacles that a reviewer of the files should see.

    A missing right, a refused protection policy or a spare S3 key is no fault of the files, and must delay no payment.
    """
    answers = result.restrictions.denied
    obstacles = [obstacle for obstacle in result.obstacles if obstacle.cause is not Cause.REVOKES_KEYS]
    if all(isinstance(answer, _NoRight) or key in PROTECTION_KEYS for key, answer in answers.items()):
        return [obstacle for obstacle in obstacles if obstacle.cause is not Cause.DENIED]
    return obstacles


def describe(obstacles: Iterable[Obstacle], *, meanwhile: bool = False) -> Iterator[str]:
    """One message for each cause. With `meanwhile`, it also says what the run does until the cause is fixed."""
    subjects: defaultdict[Cause, set[str]] = defaultdict(set)
    for cause, subject in obstacles:
        subjects[cause].add(subject)
    for cause, found in subjects.items():
        what, fix, outcome = cause.value
        if cause is Cause.BELOW_USAGE:
            yield from (f"{subject}. {fix}." for subject in sorted(found))
        else:
            named = listing(found, 5 if cause is Cause.DENIED else 20)
            aside = f" ({outcome})" if meanwhile else ""
            yield f"{what}{aside}: {named}. {fix}."


def _is_deployed(result: Reconciliation, change_set: ChangeSet) -> bool:
    """Whether an earlier run deployed this organization. An obstacle is then probably not the fault of the files."""
    settings, inventory = change_set.fleet.settings, change_set.inventory
    if result.name == SHARED:
        return False
    if result.name in inventory.namespaces.terminating:
        return True
    if result.name in result.live.missing and not settings.object_store.enabled:
        # Only an S3 user outlives its namespace. Without S3 users, nothing shows whether the namespace ever existed.
        # So once any organization is deployed, assume that the tenant deleted the namespace.
        return bool(inventory.with_our_quota())
    return any(is_ours(existing, settings.owner) for existing in result.live.objects.values())


def identity_faults(cluster: Cluster, settings: Settings) -> list[str]:
    """Refuses an identity that may write nothing, such as the reader. Any other identity does what it can."""
    writes = [permission for permission in deployer_permissions(settings) if permission.is_write]
    if not denied(cluster, writes[:1]) or denied(cluster, writes) != writes:
        return []
    return [
        f"{identity(cluster).username} is forbidden (403) to {listing(map(str, writes), limit=8)}. "
        "Bind it to the deployer's roles in deploy/rbac.yaml."
    ]


def missing_rights(cluster: Cluster, settings: Settings) -> str:
    """A message for the rights that the identity lacks. It fails even a run that needs none, as the next run may."""
    needs = {
        "write its objects": object_permissions(settings),
        "stop, block and restore what a lapsed organization has": workload_permissions(settings),
        "keep the histories": history_permissions(settings),
        "share the brake's count with other writers": writers_permissions(settings),
    }
    missing = set(denied(cluster, deployer_permissions(settings)))
    sentences = []
    for purpose, permissions in needs.items():
        if lacking := [str(permission) for permission in permissions if permission in missing]:
            sentences.append(f"This identity may not {listing(lacking, len(lacking))}, which a run needs to {purpose}.")
    return " ".join([*sentences, "Apply the current deploy/rbac.yaml."]) if sentences else ""


def blind_spots(change_set: ChangeSet) -> str:
    """A message for the kinds of workload that could not be listed, for a run that does not check its rights."""
    index = change_set.inventory.workloads
    if not (index and index.forbidden):
        return ""
    return (
        f"This identity may not list {listing((kind.plural for kind in index.forbidden), len(index.forbidden))}, "
        "so it does not show which of those `pulumi up` would stop or restore."
    )


def try_stops(change_set: ChangeSet, results: Sequence[Reconciliation]) -> Answers:
    """Finds the workloads that an admission policy forbids scaling down. The run then evicts their pods instead."""

    def refusal(key: ObjectKey) -> str:
        try:
            change_set.cluster.patch(key, {"spec": {"replicas": 0}}, dry_run=True)
        except ClusterError as error:
            return str(error) if error.refusal is Refusal.ADMISSION else ""
        return ""

    if not change_set.fleet.settings.evict_when_canceled:
        return {}
    stops = {
        stop.key: result.name for result in results for stop in result.doing(Action.STOP) if stop.key.kind in SCALED
    }
    answers: Answers = defaultdict(dict)
    for key, answer in zip(stops, concurrently(refusal, stops), strict=True):
        if answer:
            answers[stops[key]][key] = answer
    return dict(answers)


def to_write(result: Reconciliation) -> set[ObjectKey]:
    """The objects that the provider must write, whatever Pulumi's state says about them."""
    return {*(change.key for change in result.changes if change.action.is_the_providers), *_rewrites(result)}


def _rewrites(result: Reconciliation) -> list[ObjectKey]:
    """The objects that the provider must write even if they are right. There are two reasons for that.

    Field managers are repaired only by the hooks of a write. And `Workloads` stops nothing unless the HRQ has this
    run's timestamp.
    """
    objects, refused = result.live.objects, result.restrictions.denied
    keys = [key for key in result.objects if key in objects and is_unsettled(objects[key])]
    if result.doing(*LAPSING):
        keys.append(hrq_key(result.name))
    return [key for key in keys if key in result.objects and key not in result.kept and key not in refused]


def try_writes(change_set: ChangeSet, results: Sequence[Reconciliation], *, continues_on_error: bool) -> Answers:
    """Makes each write as a dry run, because a permission check does not show what a policy or a webhook refuses."""
    writes = {
        change.key: (result, change)
        for result in results
        for change in (
            *(Change(Action.WRITE, key, None, result.objects[key]) for key in _rewrites(result)),
            *reversed(result.changes),
        )
        if change.action.is_on_our_object
    }

    def denials_of(keys: Iterable[ObjectKey]) -> dict[ObjectKey, str]:
        replies = concurrently(lambda key: (key, _denial(change_set.cluster, writes[key][1])), keys)
        return {key: answer for key, answer in replies if answer}

    def type_of(key: ObjectKey) -> object:
        """Each S3 user has its organization's name, so the name does not count for those."""
        return key.kind, writes[key][1].action, key.kind == kinds.S3_USER or key.name

    def is_low_risk(result: Reconciliation) -> bool:
        """Whether a denial that no dry run found would delay no other organization.

        For a new organization, a policy's denial refuses the whole run anyway.
        """
        only_writes = result.changes == result.doing(Action.WRITE)
        return not _is_deployed(result, change_set) or (continues_on_error and only_writes)

    low_risk = [key for key, (result, _) in writes.items() if is_low_risk(result)]
    if len(low_risk) > MANY_WRITES and not change_set.fleet.settings.live_organizations:
        samples = {type_of(key): key for key in low_risk}
        denied_types = set(map(type_of, denials_of(samples.values())))
        denials = denials_of(writes.keys() - {key for key in low_risk if type_of(key) not in denied_types})
    else:
        denials = denials_of(writes)
    answers: Answers = defaultdict(dict)
    for key, answer in denials.items():
        answers[writes[key][0].name][key] = answer
    return dict(answers)


def _denial(cluster: Cluster, change: Change) -> str | None:
    try:
        write_object(cluster, change, dry_run=True)
    except ClusterError as error:
        if isinstance(error, UnreachableError):
            # A webhook that hangs looks like a cluster that is gone. This read raises only if the cluster is gone.
            cluster.get(ObjectKey(kinds.NAMESPACE, "", "kube-system"))
            return f"the write of {change.key} got no answer in time, as when a webhook hangs"
        if error.refusal is Refusal.NO_RIGHT:
            return _NoRight(str(error).rstrip("."))
        by_policy = change.key.kind == kinds.RESOURCE_QUOTA and error.refusal is Refusal.ADMISSION
        return f"{error} {_PROJECT_QUOTA_FIX}" if by_policy else str(error).rstrip(".")
    return None
