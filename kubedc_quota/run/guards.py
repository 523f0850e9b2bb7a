"""What a run's obstacles mean for it, and the questions to the cluster that find more of them.

A file was reviewed by a person, who can correct it, so what is wrong with one refuses the whole run. What a tenant has
done to its own namespaces, or the payment provider to its annotations, must not hold up the others.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from kubedc_quota.cluster.access import denied, deployer_permissions, identity, optional_permissions
from kubedc_quota.cluster.client import Cluster, ClusterError, Refusal, UnreachableError, concurrently
from kubedc_quota.errors import RefusedError, listing
from kubedc_quota.quota import kinds
from kubedc_quota.quota.admission import exempt_groups, exempt_users
from kubedc_quota.quota.kinds import ObjectKey
from kubedc_quota.quota.manifests import hrq_key
from kubedc_quota.quota.objects import is_ours
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.result import Action, Cause, Change, Obstacle, Reconciliation
from kubedc_quota.reconcile.workloads import SCALED
from kubedc_quota.run.field_managers import is_unsettled
from kubedc_quota.run.run import SHARED, Run
from kubedc_quota.run.writes import LAPSING, write_object

MANY_WRITES = 50
"""From files, with more plain writes only one of each sort is tried: HNC's webhook makes each wait its turn."""

_PROJECT_QUOTA_FIX = (
    "Kube-DC's admission policy lets only its backend write project-quota: exempt the deployer there "
    "(docs/cluster.md), or remove `projects` from the organizations file"
)


def guard(
    run: Run, actions: Collection[Action], *, tolerant: bool = False, read_only: bool = False, goes_on: bool = False
) -> list[Obstacle]:
    """Raises RefusedError, or returns the obstacles that fail the run once all else is done.

    A `tolerant` run goes around every obstacle, as one from live annotations does. A `read_only` one asks nothing
    that takes the right to write. One that `goes_on` after a failed write has less need to know of it beforehand.
    """
    faults = [] if read_only else _identity_faults(run.cluster, run.fleet.settings)
    if not (read_only or faults):
        try_writes(run, actions, goes_on=goes_on and not tolerant)
    strict = not (tolerant or run.fleet.settings.live_organizations)
    found = [(result, obstacle) for result in run for obstacle in result.obstacles if strict]
    obstacles = [obstacle for _, obstacle in found]
    in_the_files = (Cause.UNLISTED, Cause.BELOW_USAGE)
    if any(obstacle.cause in in_the_files or not _is_deployed(result, run) for result, obstacle in found):
        raise RefusedError([*describe(obstacles), *faults])
    if faults:
        raise RefusedError(faults)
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


def _is_deployed(result: Reconciliation, run: Run) -> bool:
    if result.name == SHARED:
        return False
    owner = run.fleet.settings.owner
    if result.name in run.inventory.namespaces.terminating:
        return True
    if result.name in result.live.missing and not run.fleet.settings.object_store.enabled:
        # Only an S3 user would have outlived its namespace, so this may be a tenant's doing once any is deployed.
        return bool(run.inventory.with_our_quota())
    return any(is_ours(each, owner) for each in result.live.objects.values())


def _identity_faults(cluster: Cluster, settings: Settings) -> list[str]:
    faults = []
    user = identity(cluster)
    if missing := denied(cluster, deployer_permissions(settings)):
        faults.append(
            f"{user.username} is forbidden (403) to {listing(map(str, missing), limit=8)}. "
            "Bind it to the deployer's roles in deploy/rbac.yaml."
        )
    exempt = user.username in exempt_users(settings) or set(user.groups) & set(exempt_groups(settings))
    if settings.protect_quotas.enabled and not exempt:
        faults.append(f"protectQuotas would lock out {user.username}. Add that name to protectQuotas.deployers.")
    return faults


def missing_rights(cluster: Cluster, settings: Settings) -> list[str]:
    """A warning, where the deployer lacks any."""
    wanted = [each for found in optional_permissions(settings).values() for each in found]
    if not (missing := denied(cluster, wanted)):
        return []
    return [
        f"This identity may not {listing(map(str, missing), len(missing))}. So some of what a lapsed organization has "
        "is neither stopped nor blocked. Apply the current deploy/rbac.yaml."
    ]


def leave_out_forbidden(run: Run) -> None:
    """It asks only about the kinds that the run would change."""
    optional = optional_permissions(run.fleet.settings)
    wanted = {change.key.kind for result in run for change in result.changes} & optional.keys()
    missing = set(denied(run.cluster, (each for kind in wanted for each in optional[kind] if each.verb != "watch")))
    forbidden = frozenset(kind for kind in wanted if missing.intersection(optional[kind]))
    lives = {result.name: result.live for result in run if any(each.key.kind in forbidden for each in result.changes)}
    for live in lives.values():
        live.forbidden = forbidden
    run.reconcile(lives, usage=False)


def try_stops(run: Run) -> None:
    """Where a tenant's policy keeps a workload from being scaled down, evicting its pods is as good."""

    def refusal(change: Change) -> str:
        try:
            run.cluster.patch(change.key, {"spec": {"replicas": 0}}, dry_run=True)
        except ClusterError as error:
            return str(error) if error.refusal is Refusal.ADMISSION else ""
        return ""

    evicts = run.fleet.settings.evict_when_canceled
    stops = [
        (result, each) for result in run for each in result.doing(Action.STOP) if evicts and each.key.kind in SCALED
    ]
    lives = {}
    for (result, change), answer in zip(stops, concurrently(lambda each: refusal(each[1]), stops), strict=True):
        if answer:
            lives[result.name] = result.live
            result.live.unstoppable = {**result.live.unstoppable, change.key: answer}
    run.reconcile(lives, usage=False)


def rewrites(result: Reconciliation) -> list[ObjectKey]:
    """Objects that the provider is made to write even if they are right.

    `Workloads` stops nothing unless it finds this run's time on the HRQ, and only a write's hooks settle managers.
    """
    objects = result.live.objects
    keys = [key for key in result.objects if key in objects and is_unsettled(objects[key])]
    keys += [hrq_key(result.name)] if result.doing(*LAPSING) else []
    return [key for key in keys if key in result.objects and key not in result.kept and key not in result.live.denied]


def try_writes(run: Run, actions: Collection[Action], *, goes_on: bool = False) -> None:
    """Make each write as a dry run, and leave out what is denied. No permission check shows a policy or a webhook."""
    leave_out_forbidden(run)
    try_stops(run)
    writes = {
        each.key: (result, each)
        for result in run
        for each in (
            *(Change(Action.WRITE, key, None, result.objects[key]) for key in rewrites(result)),
            *reversed(result.doing(*actions)),
        )
        if each.action.is_on_our_object
    }

    def answers(keys: Iterable[ObjectKey]) -> dict[ObjectKey, str]:
        replies = concurrently(lambda key: (key, _denial(run.cluster, writes[key][1])), keys)
        return {key: answer for key, answer in replies if answer}

    def sort_of(key: ObjectKey) -> object:
        return key.kind, writes[key][1].action, key.kind == kinds.S3_USER or key.name

    def is_plain(result: Reconciliation) -> bool:
        """Whether its denial could hold up nobody else. That of a new organization refuses the whole run anyway."""
        return not _is_deployed(result, run) or (goes_on and result.changes == result.doing(Action.WRITE))

    plain = [key for key, (result, _) in writes.items() if is_plain(result)]
    if len(plain) > MANY_WRITES and not run.fleet.settings.live_organizations:
        doubtful = set(map(sort_of, answers({sort_of(key): key for key in plain}.values())))
        denials = answers(writes.keys() - {key for key in plain if sort_of(key) not in doubtful})
    else:
        denials = answers(writes)
    for key, answer in denials.items():
        live = writes[key][0].live
        live.denied = {**live.denied, key: answer}
    run.reconcile({result.name: result.live for result, _ in map(writes.__getitem__, denials)})


def _denial(cluster: Cluster, change: Change) -> str | None:
    try:
        write_object(cluster, change, dry_run=True)
    except ClusterError as error:
        if isinstance(error, UnreachableError):
            # A webhook that hangs looks the same. This raises if it is the cluster that is gone.
            cluster.get(ObjectKey(kinds.NAMESPACE, "", "kube-system"))
            return f"the write of {change.key} got no answer in time, as when a webhook hangs"
        by_policy = change.key.kind == kinds.RESOURCE_QUOTA and error.refusal is Refusal.ADMISSION
        return f"{error} {_PROJECT_QUOTA_FIX}" if by_policy else str(error).rstrip(".")
    return None
