"""The objects that belong to no organization: the catalogue, the protection policy and the public-IP webhook."""

from collections.abc import Iterable

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.admission import POLICY_KEY, WEBHOOK_KEY, protection_policy
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.objects import is_managed, want
from kubedc_quota.reconcile.organization import stray_copy
from kubedc_quota.reconcile.restrictions import Restrictions
from kubedc_quota.reconcile.result import Reconciliation

SHARED = ""
"""The name that stands for the objects that belong to no organization."""


def reconcile_shared(
    desired: Iterable[Manifest], live: Live, settings: Settings, restrictions: Restrictions
) -> Reconciliation:
    result = Reconciliation(SHARED, None, live, restrictions=restrictions)
    result.warnings += orphans(live)
    for manifest in desired:
        is_policy = ObjectKey.of(manifest) == POLICY_KEY
        want(result, protection_policy(settings, live.original(POLICY_KEY)) if is_policy else manifest, settings)
    for key, existing in live.objects.items():
        if key in result.objects or not is_managed(key, existing, settings):
            continue
        if key in (POLICY_KEY, WEBHOOK_KEY):
            # The bindings get no warning, because they do nothing once their policy is deleted.
            scope = " for every stack on this cluster" if key == POLICY_KEY else ""
            result.warnings.append(
                f"{key} is switched off in the settings but stays in force. "
                f"To end it{scope}: kubectl delete {key.kind.resource} {key.name}"
            )
        elif key.kind == kinds.HRQ and key.name == names.PLAN_QUOTA and settings.shard.includes(key.namespace):
            result.warnings.append(stray_copy(key, existing))
    if restrictions.freeze:
        result.blocked += result.changes
        result.changes = []
    return result


def orphans(live: Live) -> list[str]:
    return [
        f"{namespace} is unlimited: it was a project of {name}, whose namespace is gone. Delete it, or restore {name}."
        for namespace, name in sorted(live.orphans.items())
    ]
