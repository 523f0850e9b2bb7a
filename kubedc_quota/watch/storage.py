"""Measures S3 usage, and finds buckets that are wrongly blocked or unblocked.

This runs in a thread of its own, so a gateway that hangs delays nothing else.
"""

from collections.abc import Callable
from datetime import datetime

from kubedc_quota.cluster.buckets import RUN_SECONDS, blocks_by_namespace, over_storage, storage_or_trouble
from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.gateway import may_set_quotas
from kubedc_quota.quota.manifests import s3_user_key
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.watch.reports import Reports
from kubedc_quota.watch.triggers import is_lapsed
from kubedc_quota.watch.view import View


class StorageMeter:
    def __init__(self, cluster: Cluster, reports: Reports, look_closely: Callable[[str], None]) -> None:
        self._cluster, self._reports, self._look_closely = cluster, reports, look_closely
        self._reported: set[str] = set()

    def measure(self, view: View, now: datetime) -> None:
        settings, inventory = view.stack.settings, view.mirror.inventory
        names = [name for name in view.names() if name in view]
        with view.mirror.lock:
            namespaces = {name: inventory.namespaces.under(name) for name in names}
        used, trouble = storage_or_trouble(self._cluster, settings, namespaces)
        # Kubernetes sends no event when Rook or an administrator changes a bucket's quota, so the blocks are polled.
        blocks = {} if trouble else blocks_by_namespace(self._cluster, settings)
        for name, tree in namespaces.items():
            # `blocks` has True for a namespace with a blocked bucket, and False for one with an open bucket.
            wrong_state = not is_lapsed(name, inventory)
            has_wrong_bucket = any(wrong_state in blocks.get(namespace, ()) for namespace in tree)
            if has_wrong_bucket and may_set_quotas(settings.object_store.admin_url, RUN_SECONDS):
                self._look_closely(name)
        limits = {
            name: quantities_at(inventory.get(s3_user_key(name, settings)), "spec", "quotas").get("maxSize")
            for name in names
        }
        self._reports.metrics.storage = {name: (limits[name], used.get(name)) for name in names}
        over = [name for name, limit in limits.items() if limit is not None and name in used and used[name] > limit]
        entitlements = view.fleet_of(over, now).entitlements
        found = {"": trouble} | {name: over_storage(name, used[name], entitlements.get(name)) for name in over}
        for name, message in found.items():
            if message and name not in self._reported:
                self._reports.log("warning", "finding", message=message)
        self._reported = {name for name, message in found.items() if message}
