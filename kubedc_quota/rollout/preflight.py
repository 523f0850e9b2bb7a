"""The guards that ask the cluster whether it would let this run through."""

from kubedc_quota.cluster.access import denied, deployer_permissions, identity
from kubedc_quota.cluster.client import Cluster, ClusterError, UnreachableError, concurrently
from kubedc_quota.errors import listing
from kubedc_quota.quota import kinds
from kubedc_quota.quota.admission import exempt_groups, exempt_users
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.settings import Settings
from kubedc_quota.rollout.chores import Chore, Verb
from kubedc_quota.rollout.comparison import differences
from kubedc_quota.rollout.settlement import Settlement

_PROJECT_QUOTA_FIX = (
    "Kube-DC's admission policy lets only its backend write project-quota: exempt the deployer there "
    "(docs/cluster.md), or remove `projects` from the organizations file."
)


def identity_faults(cluster: Cluster, settings: Settings) -> list[str]:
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


def admission_faults(cluster: Cluster, settlement: Settlement, chores: list[Chore]) -> list[str]:
    """Dry-run one write of each sort that this run makes, because no permission check shows an admission policy."""
    existing = settlement.snapshot.objects
    trials: dict[object, tuple[ObjectKey, Manifest | None]] = {}
    for wanted in (*settlement.shared, *(each for objects in settlement.organizations.values() for each in objects)):
        key = ObjectKey.of(wanted)
        sort = (key.kind, key.kind == kinds.S3_USER or key.name)
        if sort not in trials and (key not in existing or any(differences(key.kind, wanted, existing[key]))):
            trials[sort] = (key, wanted)
    trials |= {chore.key.kind: (chore.key, None) for chore in chores if chore.verb is Verb.REMOVE}

    def attempt(trial: tuple[ObjectKey, Manifest | None]) -> str | None:
        key, wanted = trial
        try:
            if wanted:
                cluster.apply(key, wanted, dry_run=True)
            else:
                cluster.delete(key, dry_run=True)
        except UnreachableError:
            raise
        except ClusterError as error:
            by_policy = key.kind == kinds.RESOURCE_QUOTA and "denied" in str(error)
            return (
                f"{error} {_PROJECT_QUOTA_FIX if by_policy else 'The cluster would refuse this run; mend that first.'}"
            )
        return None

    return [fault for fault in concurrently(attempt, trials.values()) if fault]
