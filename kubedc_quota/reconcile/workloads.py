"""How each kind of workload is stopped and restored.

What was there is saved in annotations by the very patch that stops it, so no crash can leave one without the other.
"""

from dataclasses import dataclass
from typing import NamedTuple

from kubedc_quota.errors import quote
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotations_of, dig
from kubedc_quota.quota.objects import controller_of

KINDS = (kinds.DEPLOYMENT, kinds.STATEFUL_SET, kinds.CRON_JOB, kinds.VIRTUAL_MACHINE)

_RETENTION = "persistentVolumeClaimRetentionPolicy"
SWITCHES = ("replicas", _RETENTION, "suspend", "runStrategy", "running")
SAVED = (
    names.SAVED_REPLICAS,
    names.SAVED_WHEN_SCALED,
    names.SAVED_SUSPEND,
    names.SAVED_RUN_STRATEGY,
    names.SAVED_RUNNING,
)
_RUN_STRATEGIES = ("Always", "RerunOnFailure", "Once", "Manual", "WaitAsReceiver")


class UnrestorableError(ValueError):
    pass


class Switch(NamedTuple):
    """One patch, with the field that starts or stops the workload."""

    field: str
    before: object
    after: object
    patch: Manifest


@dataclass(frozen=True)
class Workload:
    kind: Kind
    manifest: Manifest

    @property
    def key(self) -> ObjectKey:
        return ObjectKey.of(self.manifest, self.kind)

    @property
    def controller(self) -> Manifest | None:
        return controller_of(self.manifest)

    @property
    def saved(self) -> dict[str, str]:
        """What a stop has left on it."""
        return {key: value for key, value in annotations_of(self.manifest).items() if key in SAVED}

    @property
    def loses_volumes_at_zero(self) -> bool:
        """Setting `Retain` first would not help: another writer can put `Delete` back while the pods end."""
        policy = dig(self.manifest, "spec", _RETENTION, "whenScaled")
        return "Delete" in (policy, self.saved.get(names.SAVED_WHEN_SCALED))

    def stopping(self) -> Switch | None:
        """None when it is not running, or must not be stopped. What an earlier stop saved always stands."""
        spec = self.manifest["spec"]
        if self.kind == kinds.CRON_JOB:
            return None if spec.get("suspend") else self._stop({"suspend": True}, {names.SAVED_SUSPEND: "false"})
        if self.kind == kinds.VIRTUAL_MACHINE:
            if spec.get("running"):
                return self._stop({"running": False}, {names.SAVED_RUNNING: "true"})
            if (strategy := spec.get("runStrategy") or "Halted") == "Halted":
                return None
            return self._stop({"runStrategy": "Halted"}, {names.SAVED_RUN_STRATEGY: strategy})
        if not (replicas := spec.get("replicas", 1)) or self.loses_volumes_at_zero:
            return None
        return self._stop({"replicas": 0}, {names.SAVED_REPLICAS: str(replicas)})

    def restoring(self) -> Switch | None:
        """The next patch, or None when nothing of a stop is left."""
        spec = self.manifest["spec"]
        if not (saved := self.saved):
            return None
        changes: Manifest
        if self.kind == kinds.CRON_JOB:
            changes = {"suspend": False}
        elif self.kind == kinds.VIRTUAL_MACHINE and "running" in spec:
            changes = {"running": True}
        elif self.kind == kinds.VIRTUAL_MACHINE:
            strategy = saved.get(names.SAVED_RUN_STRATEGY, "Always")
            if strategy not in _RUN_STRATEGIES:
                raise UnrestorableError(f"{names.SAVED_RUN_STRATEGY}: {quote(strategy)} is not a run strategy.")
            changes = {"runStrategy": strategy}
        elif saved.keys() == {names.SAVED_WHEN_SCALED}:
            changes = {_RETENTION: {"whenScaled": "Delete" if saved[names.SAVED_WHEN_SCALED] == "Delete" else "Retain"}}
        else:
            try:
                # If the tenant has since scaled it higher, scaling down could delete volumes.
                changes = {"replicas": max(parse_count(saved.get(names.SAVED_REPLICAS)), spec.get("replicas", 1))}
            except ValueError as error:
                raise UnrestorableError(f"{names.SAVED_REPLICAS}: {error}") from None
            # Release 0.1 also saved the retention policy. It goes back only once the replicas have.
            saved.pop(names.SAVED_WHEN_SCALED, None)
        return self._switch(changes, dict.fromkeys(saved))

    def _stop(self, changes: Manifest, saved: dict[str, str]) -> Switch:
        return self._switch(changes, {key: value for key, value in saved.items() if key not in self.saved})

    def _switch(self, changes: Manifest, annotations: Manifest) -> Switch:
        field, after = next(iter(changes.items()))
        metadata = {"resourceVersion": self.manifest["metadata"]["resourceVersion"], "annotations": annotations}
        return Switch(field, self.manifest["spec"].get(field), after, {"metadata": metadata, "spec": changes})
