"""What a run's obstacles mean for it, and the questions to the cluster that find more of them.

A file was reviewed by a person, who can correct it, so what is wrong with one refuses the whole run. What a tenant has
done to its own namespaces, or the payment provider to its annotations, must not hold up the others.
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
"""From files, with more plain writes only one of each sort is tried: HNC's webhook makes each wait its turn."""

_PROJECT_QUOTA_FIX = (
    "Kube-DC's admission policy lets only its backend write project-quota: exempt the deployer there "
    "(docs/cluster.md), or remove `projects` from the organizations file"
)

Answers = dict[str, dict[ObjectKey, str]]
"""By organization, what the API server said of each write that it refused."""


class _NoRight(str):
    """An answer that says that the identity lacks a right, where others come from a policy or a webhook."""

    __slots__ = ()


def refusals(change_set: ChangeSet) -> list[str]:
    """Why nothing at all may be changed."""
    if change_set.fleet.settings.live_organizations:
        return []
    found = [(result, obstacle) for result in change_set for obstacle in _for_review(result)]
    in_the_files = (Cause.UNLISTED, Cause.BELOW_USAGE, Cause.NO_OBJECT_STORAGE)
    if any(obstacle.cause in in_the_files or not _is_deployed(result, change_set) for result, obstacle in found):
        return list(describe(obstacle for _, obstacle in found))
    return []


def failing_obstacles(change_set: ChangeSet) -> list[Obstacle]:
    """They fail the run once all else is done. An organization that has lost its annotations keeps its quota."""
    return [obstacle for result in change_set for obstacle in result.obstacles if obstacle.cause is not Cause.UNLISTED]


def obstacles_for_review(change_set: ChangeSet) -> list[Obstacle]:
    """Those of `failing_obstacles` that also fail a preview from files."""
    return [each for result in change_set for each in _for_review(result) if each.cause is not Cause.UNLISTED]


def _for_review(result: Reconciliation) -> list[Obstacle]:
    """A missing right, a refused policy or a spare S3 key is no fault of the files, and must hold up no payment."""
    answers = result.restrictions.denied
    obstacles = [obstacle for obstacle in result.obstacles if obstacle.cause is not Cause.REVOKES_KEYS]
    if all(isinstance(answer, _NoRight) or key in PROTECTION_KEYS for key, answer in answers.items()):
        return [obstacle for obstacle in obstacles if obstacle.cause is not Cause.DENIED]
    return obstacles


def describe(obstacles: Iterable[Obstacle], *, meanwhile: bool = False) -> Iterator[str]:
    subjects: defaultdict[Cause, set[str]] = defaultdict(set)
    for cause, subject in obstacles:
        subjects[cause].add(subject)
    for cause, found in subjects.items():
        what, fix, outcome = cause.value
        if cause is Cause.BELOW_USAGE:
            yield from (f"{subject}. {fix}." for subject in sorted(found))
        else:
            named = listing(found, 5 if cause is Cause.DENIED else 20)
            yield f"{what}{f' ({outcome})' if meanwhile else ''}: {named}. {fix}."


def _is_deployed(result: Reconciliation, change_set: ChangeSet) -> bool:
    settings, inventory = change_set.fleet.settings, change_set.inventory
    if result.name == SHARED:
        return False
    if result.name in inventory.namespaces.terminating:
        return True
    if result.name in result.live.missing and not settings.object_store.enabled:
        # Only an S3 user would have outlived its namespace, so this may be a tenant's doing once any is deployed.
        return bool(inventory.with_our_quota())
    return any(is_ours(each, settings.owner) for each in result.live.objects.values())


def identity_faults(cluster: Cluster, settings: Settings) -> list[str]:
    """Refuses only an identity that may write nothing, such as the reader. Any other does what it can."""
    writes = [each for each in deployer_permissions(settings) if each.is_write]
    if not denied(cluster, writes[:1]) or denied(cluster, writes) != writes:
        return []
    return [
        f"{identity(cluster).username} is forbidden (403) to {listing(map(str, writes), limit=8)}. "
        "Bind it to the deployer's roles in deploy/rbac.yaml."
    ]


def missing_rights(cluster: Cluster, settings: Settings) -> str:
    """It fails the run at its end, also if this run needed none of them: the next one may."""
    needs = {
        "write its objects": object_permissions(settings),
        "stop, block and restore what a lapsed organization has": workload_permissions(settings),
        "keep the histories": history_permissions(settings),
        "share the brake's count with other writers": writers_permissions(settings),
    }
    missing = set(denied(cluster, deployer_permissions(settings)))
    sentences = [
        f"This identity may not {listing(lacking, len(lacking))}, which a run needs to {purpose}."
        for purpose, permissions in needs.items()
        if (lacking := [str(each) for each in permissions if each in missing])
    ]
    return " ".join([*sentences, "Apply the current deploy/rbac.yaml."]) if sentences else ""


def blind_spots(change_set: ChangeSet) -> str:
    """For a run that does not ask for its rights: what it could not see of the tenants."""
    index = change_set.inventory.workloads
    if not (index and index.forbidden):
        return ""
    return (
        f"This identity may not list {listing((kind.plural for kind in index.forbidden), len(index.forbidden))}, "
        "so it does not show which of those `pulumi up` would stop or restore."
    )


def try_stops(change_set: ChangeSet, results: Sequence[Reconciliation]) -> Answers:
    """Where a tenant's policy keeps a workload from being scaled down, evicting its pods is as good."""

    def refusal(key: ObjectKey) -> str:
        try:
            change_set.cluster.patch(key, {"spec": {"replicas": 0}}, dry_run=True)
        except ClusterError as error:
            return str(error) if error.refusal is Refusal.ADMISSION else ""
        return ""

    if not change_set.fleet.settings.evict_when_canceled:
        return {}
    stops = {
        each.key: result.name for result in results for each in result.doing(Action.STOP) if each.key.kind in SCALED
    }
    answers: Answers = defaultdict(dict)
    for key, answer in zip(stops, concurrently(refusal, stops), strict=True):
        if answer:
            answers[stops[key]][key] = answer
    return dict(answers)


def to_write(result: Reconciliation) -> set[ObjectKey]:
    """The objects that the provider must write, whatever its state holds."""
    return {*(each.key for each in result.changes if each.action.is_the_providers), *_rewrites(result)}


def _rewrites(result: Reconciliation) -> list[ObjectKey]:
    """Objects that the provider is made to write even if they are right.

    `Workloads` stops nothing unless it finds this run's time on the HRQ, and only a write's hooks settle managers.
    """
    objects, refused = result.live.objects, result.restrictions.denied
    keys = [key for key in result.objects if key in objects and is_unsettled(objects[key])]
    keys += [hrq_key(result.name)] if result.doing(*LAPSING) else []
    return [key for key in keys if key in result.objects and key not in result.kept and key not in refused]


def try_writes(change_set: ChangeSet, results: Sequence[Reconciliation], *, continues_on_error: bool) -> Answers:
    """Makes each write as a dry run. No permission check shows a policy or a webhook."""
    writes = {
        each.key: (result, each)
        for result in results
        for each in (
            *(Change(Action.WRITE, key, None, result.objects[key]) for key in _rewrites(result)),
            *reversed(result.changes),
        )
        if each.action.is_on_our_object
    }

    def denials_of(keys: Iterable[ObjectKey]) -> dict[ObjectKey, str]:
        replies = concurrently(lambda key: (key, _denial(change_set.cluster, writes[key][1])), keys)
        return {key: answer for key, answer in replies if answer}

    def sort_of(key: ObjectKey) -> object:
        return key.kind, writes[key][1].action, key.kind == kinds.S3_USER or key.name

    def is_plain(result: Reconciliation) -> bool:
        """Whether its denial could hold up nobody else. A policy's, of a new organization, refuses the whole run."""
        only_writes = result.changes == result.doing(Action.WRITE)
        return not _is_deployed(result, change_set) or (continues_on_error and only_writes)

    plain = [key for key, (result, _) in writes.items() if is_plain(result)]
    if len(plain) > MANY_WRITES and not change_set.fleet.settings.live_organizations:
        doubtful = set(map(sort_of, denials_of({sort_of(key): key for key in plain}.values())))
        denials = denials_of(writes.keys() - {key for key in plain if sort_of(key) not in doubtful})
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
            # A webhook that hangs looks the same. This raises if it is the cluster that is gone.
            cluster.get(ObjectKey(kinds.NAMESPACE, "", "kube-system"))
            return f"the write of {change.key} got no answer in time, as when a webhook hangs"
        if error.refusal is Refusal.NO_RIGHT:
            return _NoRight(str(error).rstrip("."))
        by_policy = change.key.kind == kinds.RESOURCE_QUOTA and error.refusal is Refusal.ADMISSION
        return f"{error} {_PROJECT_QUOTA_FIX}" if by_policy else str(error).rstrip(".")
    return None
