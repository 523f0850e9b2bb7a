"""How each kind of workload is stopped and restored.

The patch that stops a workload also saves its old values in annotations. So a crash cannot leave a workload stopped
with nothing to restore it from.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from kubedc_quota.errors import quote
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotations_of, dig, labels_of, mapping_at
from kubedc_quota.quota.objects import controller_key, controller_of

SCALED = (kinds.DEPLOYMENT, kinds.STATEFUL_SET, kinds.REPLICA_SET, kinds.REPLICATION_CONTROLLER)
SUSPENDED = (kinds.CRON_JOB, kinds.JOB)
KINDS = (*SCALED, *SUSPENDED, kinds.DAEMON_SET, kinds.VIRTUAL_MACHINE)

_RETENTION = "persistentVolumeClaimRetentionPolicy"
SWITCHES = ("replicas", _RETENTION, "suspend", "runStrategy", "running", "additionalConfig")
"""The fields of a `spec` that a stop or a restore may set."""
SAVED = (
    *(names.SAVED_REPLICAS, names.SAVED_WHEN_SCALED, names.SAVED_SUSPEND),
    *(names.SAVED_RUN_STRATEGY, names.SAVED_RUNNING, names.SAVED_BUCKET_LIMITS),
)
MARKS = (*SAVED, names.STOPPED_AGAIN, names.WOKEN, names.STOPPED_IN_ROLLOUT)
"""Every annotation that we put on a tenant's object."""

NUMEROUS = (kinds.REPLICA_SET, kinds.JOB)
"""The kinds that a cluster has very many of, because their controllers leave old objects behind."""

_SPEC_TYPES: dict[str, type] = {
    "replicas": int,
    "parallelism": int,
    "suspend": bool,
    "running": bool,
    "runStrategy": str,
}
_SPEC_TYPES |= dict.fromkeys((_RETENTION, "additionalConfig", "ordinals"), dict)
_STATUS_TYPES: dict[str, type] = {"printableStatus": str, "created": bool, "ready": bool, "conditions": list}
_STATUS_TYPES |= dict.fromkeys(
    ("replicas", "updatedReplicas", "active", "currentNumberScheduled", "desiredNumberScheduled"), int
)
_RUN_STRATEGIES = ("Always", "RerunOnFailure", "Once", "Manual", "WaitAsReceiver")
_JOB_IS_OVER = {"Complete", "Failed", "FailureTarget", "SuccessCriteriaMet"}


class UnrestorableError(ValueError):
    pass


class Switch(NamedTuple):
    """A patch to a workload, with the field that it changes and that field's old and new values."""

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

    @cached_property
    def spec(self) -> Manifest:
        """The fields that we read. A field whose value has the wrong type is left out."""
        return _typed(mapping_at(self.manifest, "spec"), _SPEC_TYPES)

    @cached_property
    def status(self) -> Manifest:
        return _typed(mapping_at(self.manifest, "status"), _STATUS_TYPES)

    @property
    def controller(self) -> Manifest | None:
        """The owner that would undo a stop. A CronJob does not count, because it does not update its Jobs."""
        is_scheduled = self.kind == kinds.JOB and controller_key(self.manifest, kinds.CRON_JOB)
        return None if is_scheduled else controller_of(self.manifest)

    @property
    def marks(self) -> dict[str, str]:
        """Our annotations on the workload."""
        return {key: value for key, value in annotations_of(self.manifest).items() if key in MARKS}

    @property
    def saved(self) -> dict[str, str]:
        """The annotations in which a stop saved the old values. Empty if we have not stopped the workload."""
        found = {key: value for key, value in self.marks.items() if key in SAVED}
        return {} if found and self._has_copied_marks else found

    @property
    def loses_volumes_at_zero(self) -> bool:
        """Whether scaling to zero would delete the StatefulSet's volumes.

        Setting `Retain` first would not be safe, because another writer can put `Delete` back while the pods end.
        """
        policy = dig(self.manifest, "spec", _RETENTION, "whenScaled")
        return "Delete" in (policy, self.saved.get(names.SAVED_WHEN_SCALED))

    @property
    def is_halted(self) -> bool:
        return self._stop_fields() is None

    @property
    def is_contested(self) -> bool:
        """Whether something has restarted the workload after each of two stops.

        There is no third stop, because the quota gives the workload no pod anyway.
        """
        return bool(self.saved) and names.STOPPED_AGAIN in self.marks and self._stop_fields() is not None

    @property
    def lacks_pods(self) -> bool:
        """Whether pods are missing. Their controller may then be backing off, because a quota refused them."""
        spec = self.spec
        status = self.status
        if self.kind == kinds.DAEMON_SET:
            return bool(status.get("currentNumberScheduled", 0) < status.get("desiredNumberScheduled", 0))
        if self.kind == kinds.VIRTUAL_MACHINE:
            return bool(status) and self._stop_fields() is not None and not status.get("ready")
        if self.kind == kinds.JOB:
            return self._stop_fields() is not None and status.get("active", 0) < spec.get("parallelism", 1)
        makes_pods = self.kind in SCALED and self.kind != kinds.DEPLOYMENT
        return makes_pods and status.get("replicas", 0) < spec.get("replicas", 1)

    @property
    def awaits_start(self) -> bool:
        """Whether this is a machine that ran under `Manual`, has that strategy back, and must now be told to start."""
        return self.spec.get("runStrategy") == self.saved.get(names.SAVED_RUN_STRATEGY) == "Manual"

    def stopping(self) -> Switch | None:
        """The patch that stops the workload, or None if it is not running or must not be stopped.

        Values that an earlier stop saved are never overwritten.
        """
        stop = self._stop_fields()
        if stop is None or self.controller or self.loses_volumes_at_zero or self.is_contested:
            return None
        changes, saving = stop
        if self.saved:
            return self._switch(changes, {key: saving[key] for key in saving.keys() - self.saved} | _STOPPED_AGAIN)
        return self._switch(changes, dict.fromkeys(self.marks) | saving)

    def restoring(self) -> Switch | None:
        """The next patch that restores the workload, or None if it has no saved values left."""
        spec = self.spec
        marks = self.marks
        saved = self.saved
        if not saved:
            return None
        changes: Manifest
        if self.kind in SUSPENDED:
            changes = {"suspend": False}
        elif self.kind == kinds.VIRTUAL_MACHINE and "running" in spec:
            changes = {"running": True}
        elif self.kind == kinds.VIRTUAL_MACHINE:
            strategy = saved.get(names.SAVED_RUN_STRATEGY, "Always")
            if strategy not in _RUN_STRATEGIES:
                raise UnrestorableError(f"{names.SAVED_RUN_STRATEGY}: {quote(strategy)} is not a run strategy.")
            changes = {"runStrategy": strategy}
            if strategy == "Manual" and spec.get("runStrategy") != strategy:
                # `Manual` does not start the machine. The annotations stay until the machine has been told to start.
                return self._switch(changes, {})
        elif saved.keys() == {names.SAVED_WHEN_SCALED}:
            changes = {_RETENTION: {"whenScaled": "Delete" if saved[names.SAVED_WHEN_SCALED] == "Delete" else "Retain"}}
        else:
            try:
                # If the tenant has since scaled it higher, scaling down could delete volumes.
                changes = {"replicas": max(parse_count(saved.get(names.SAVED_REPLICAS)), spec.get("replicas", 1))}
            except ValueError as error:
                raise UnrestorableError(f"{names.SAVED_REPLICAS}: {error}") from None
            # A StatefulSet may also have a saved retention policy. A second patch restores that, after the replicas.
            marks.pop(names.SAVED_WHEN_SCALED, None)
        return self._switch(changes, dict.fromkeys(marks))

    def waking(self) -> Switch:
        """A patch that only adds an annotation, as any update ends a controller's back-off. `tidying` removes it."""
        return Switch(_ANNOTATIONS, None, names.WOKEN, {"metadata": {"annotations": {names.WOKEN: "true"}}})

    def tidying(self) -> Switch | None:
        """The patch that removes our annotations, label and field ownership from a workload that is not stopped.

        The patch replaces `managedFields`, so it must be built from a manifest that was not trimmed.
        """
        entries = self.manifest["metadata"].get("managedFields") or []
        others = [entry for entry in entries if not is_from_a_stop(entry)]
        owns_fields = len(others) < len(entries)
        is_labelled = self.kind in NUMEROUS and names.STOPPED in labels_of(self.manifest)
        marks = self.marks
        if self.saved or not (marks or is_labelled or owns_fields):
            return None
        metadata = {"resourceVersion": self.manifest["metadata"]["resourceVersion"]}
        if marks:
            metadata["annotations"] = dict.fromkeys(marks)
        if is_labelled:
            metadata["labels"] = {names.STOPPED: None}
        if owns_fields:
            metadata["managedFields"] = others or [{}]  # The API server reads an empty list as no change.
        if marks:
            return Switch(_ANNOTATIONS, min(marks), None, {"metadata": metadata})
        return Switch("metadata.managedFields", names.FIELD_MANAGER, None, {"metadata": metadata})

    def _stop_fields(self) -> tuple[Manifest, dict[str, str]] | None:
        """The spec fields that stop the workload, and the annotations that save their values. None if it is off."""
        spec = self.spec
        status = self.status
        if self.kind in SUSPENDED:
            conditions = {
                str(dig(condition, "type"))
                for condition in status.get("conditions", ())
                if dig(condition, "status") == "True"
            }
            is_off = spec.get("suspend") or conditions & _JOB_IS_OVER
            return None if is_off else ({"suspend": True}, {names.SAVED_SUSPEND: "false"})
        if self.kind == kinds.VIRTUAL_MACHINE:
            if spec.get("running"):
                return {"running": False}, {names.SAVED_RUNNING: "true"}
            strategy = spec.get("runStrategy") or "Halted"
            # Under these strategies a guest that shut itself down stays off, and a restore would wrongly start it.
            if strategy == "Halted" or (strategy in ("RerunOnFailure", "Once", "Manual") and _is_off(status)):
                return None
            return {"runStrategy": "Halted"}, {names.SAVED_RUN_STRATEGY: strategy}
        replicas = spec.get("replicas", 1) if self.kind in SCALED else 0
        has_old_pods = self.kind == kinds.DEPLOYMENT and status.get("replicas", 0) > status.get("updatedReplicas", 0)
        saving = {names.SAVED_REPLICAS: str(replicas)} | ({names.STOPPED_IN_ROLLOUT: "true"} if has_old_pods else {})
        return ({"replicas": 0}, saving) if replicas else None

    @property
    def _has_copied_marks(self) -> bool:
        """Whether our annotations were copied here, and do not come from a stop of this workload.

        A Deployment copies its annotations to its ReplicaSet, and `kubectl rollout undo` copies them back.
        """
        if self.kind != kinds.DEPLOYMENT:
            return self.kind == kinds.DAEMON_SET or (self.kind == kinds.REPLICA_SET and self.controller is not None)

        def sets(manager: str, *path: str) -> bool:
            return any(
                (entry["manager"], entry.get("operation")) == (manager, "Update")
                and dig(entry, "fieldsV1", *(f"f:{step}" for step in path)) is not None
                for entry in self.manifest["metadata"].get("managedFields") or ()
            )

        we_stopped_it = sets(names.FIELD_MANAGER, "spec", "replicas") and not self.spec.get("replicas")
        return sets("kubectl", "metadata", "annotations", names.SAVED_REPLICAS) and not we_stopped_it

    def _switch(self, changes: Manifest, annotations: Manifest) -> Switch:
        field, after = next(iter(changes.items()))
        metadata = {"resourceVersion": self.manifest["metadata"]["resourceVersion"], "annotations": annotations}
        if self.kind in NUMEROUS:
            metadata["labels"] = {names.STOPPED: "true" if any(annotations.values()) else None}
        return Switch(field, self.spec.get(field), after, {"metadata": metadata, "spec": changes})


_ANNOTATIONS = "metadata.annotations"
_STOPPED_AGAIN = {names.STOPPED_AGAIN: "true"}


def _typed(values: Manifest, types: dict[str, type]) -> Manifest:
    return {key: values[key] for key, wanted in types.items() if type(values.get(key)) is wanted}


def _is_off(status: dict[str, Any]) -> bool:
    if "printableStatus" in status:
        return bool(status["printableStatus"] == "Stopped")
    return bool(status) and not (status.get("created") or status.get("ready"))


def is_from_a_stop(entry: Manifest) -> bool:
    """Whether this `managedFields` entry is ours, and covers only fields that a stop sets.

    Such an entry must be removed after a restore. While we own `replicas`, a tenant's server-side apply of another
    count is a conflict.
    """
    allowed = {"f:spec": {f"f:{field}" for field in SWITCHES}, "f:metadata": {"f:annotations", "f:labels"}}
    fields = mapping_at(entry, "fieldsV1")
    return entry["manager"] == names.FIELD_MANAGER and all(
        mapping_at(fields, key).keys() <= allowed.get(key, set()) for key in fields
    )
