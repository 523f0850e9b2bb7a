"""Decides when `watch` has something to look at, and merges bursts into one look."""

import threading
import time
from collections.abc import Callable

from kubedc_quota.errors import QuotaError
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotations_of, labels_of
from kubedc_quota.quota.objects import is_inherited
from kubedc_quota.quota.settings import LIVE
from kubedc_quota.sources.stack import Stack
from kubedc_quota.sources.text import files_at

QUIET_SECONDS = 0.1
MAX_MERGE_SECONDS = 2
POLL_SECONDS = 0.5


class Triggers:
    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.stopped_namespaces: set[str] | None = None
        """Those of canceled organizations. None while a pass is working them out."""
        self._changed = threading.Event()
        self._files = self._fingerprint()

    def notice(self, kind: Kind, manifest: Manifest) -> None:
        """Called from the mirror's threads, for any change but one of status."""
        key = ObjectKey.of(manifest, kind)
        if kind in (kinds.DEPLOYMENT, kinds.STATEFUL_SET, kinds.CRON_JOB, kinds.VIRTUAL_MACHINE):
            stopped = self.stopped_namespaces
            matters = stopped is None or key.namespace in stopped or bool(annotations_of(manifest))
        else:
            organization = key.namespace if kind == kinds.ORGANIZATION else labels_of(manifest).get(names.ORGANIZATION)
            is_hncs = key.name == names.HNC_QUOTA or is_inherited(manifest)
            matters = not is_hncs and (organization is None or self.stack.settings.shard.holds(organization))
        if matters:
            self.wake()

    def wake(self) -> None:
        self._changed.set()

    def wait(self, seconds: float, interrupted: Callable[[], bool]) -> None:
        """Until something has changed and things are quiet again, or for `seconds`."""
        deadline = time.monotonic() + seconds
        while not interrupted() and (left := deadline - time.monotonic()) > 0:
            if self._changed.wait(min(left, POLL_SECONDS)) or self._files_changed():
                break
        latest = time.monotonic() + MAX_MERGE_SECONDS
        self._changed.clear()
        while time.monotonic() < latest and (self._changed.wait(QUIET_SECONDS) or self._files_changed()):
            self._changed.clear()

    def _files_changed(self) -> bool:
        before, self._files = self._files, self._fingerprint()
        return before != self._files

    def _fingerprint(self) -> object:
        """Polled, because a mounted ConfigMap or a git checkout replaces files in ways that notifications miss."""
        settings, root = self.stack.settings, self.stack.root
        sources = [root / path for path in (settings.plans, settings.organizations) if path != LIVE]
        try:
            files = [*self.stack.files, *(file for source in sources for file in files_at(source))]
            return {file: (stat.st_ino, stat.st_mtime_ns, stat.st_size) for file in files for stat in [file.stat()]}
        except (OSError, QuotaError):
            return None
