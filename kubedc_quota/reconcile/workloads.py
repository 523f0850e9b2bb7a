"""How each kind of workload is stopped and restored.

What was there is saved in annotations by the very patch that stops it, so no crash can leave one without the other.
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
SAVED = (
    *(names.SAVED_REPLICAS, names.SAVED_WHEN_SCALED, names.SAVED_SUSPEND),
    *(names.SAVED_RUN_STRATEGY, names.SAVED_RUNNING, names.SAVED_BUCKET_LIMITS),
)
MARKS = (*SAVED, names.STOPPED_AGAIN, names.WOKEN, names.STOPPED_IN_ROLLOUT)
"""Every annotation that we put on a tenant's object."""

NUMEROUS = (kinds.REPLICA_SET, kinds.JOB)
"""Their controllers leave old ones behind."""

_SPEC: dict[str, type] = {"replicas": int, "parallelism": int, "suspend": bool, "running": bool, "runStrategy": str}
_SPEC |= dict.fromkeys((_RETENTION, "additionalConfig", "ordinals"), dict)
_STATUS: dict[str, type] = {"printableStatus": str, "created": bool, "ready": bool, "conditions": list}
_STATUS |= dict.fromkeys(
    ("replicas", "updatedReplicas", "active", "currentNumberScheduled", "desiredNumberScheduled"), int
)
_RUN_STRATEGIES = ("Always", "RerunOnFailure", "Once", "Manual", "WaitAsReceiver")
_JOB_IS_OVER = {"Complete", "Failed", "FailureTarget", "SuccessCriteriaMet"}


class UnrestorableError(ValueError):
    pass


class Switch(NamedTuple):
    """One patch, with the field that it is about."""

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
        """The fields that we read, where they have the right type."""
        return _typed(mapping_at(self.manifest, "spec"), _SPEC)

    @cached_property
    def status(self) -> Manifest:
        return _typed(mapping_at(self.manifest, "status"), _STATUS)

    @property
    def controller(self) -> Manifest | None:
        """The owner that would undo a stop. A CronJob leaves its Jobs alone."""
        is_scheduled = self.kind == kinds.JOB and controller_key(self.manifest, kinds.CRON_JOB)
        return None if is_scheduled else controller_of(self.manifest)

    @property
    def marks(self) -> dict[str, str]:
        return {key: value for key, value in annotations_of(self.manifest).items() if key in MARKS}

    @property
    def saved(self) -> dict[str, str]:
        """What a stop has left on it."""
        found = {key: value for key, value in self.marks.items() if key in SAVED}
        return {} if found and self._has_copied_marks else found

    @property
    def loses_volumes_at_zero(self) -> bool:
        """Setting `Retain` first would not help: another writer can put `Delete` back while the pods end."""
        policy = dig(self.manifest, "spec", _RETENTION, "whenScaled")
        return "Delete" in (policy, self.saved.get(names.SAVED_WHEN_SCALED))

    @property
    def is_halted(self) -> bool:
        return self._halt() is None

    @property
    def is_contested(self) -> bool:
        """Whether something starts it whenever we stop it. That gets it no pod, so there is no third stop."""
        return bool(self.saved) and names.STOPPED_AGAIN in self.marks and self._halt() is not None

    @property
    def lacks_pods(self) -> bool:
        """Whether its controller may be backing off, after a quota refused its pods."""
        spec, status = self.spec, self.status
        if self.kind == kinds.DAEMON_SET:
            return bool(status.get("currentNumberScheduled", 0) < status.get("desiredNumberScheduled", 0))
        if self.kind == kinds.VIRTUAL_MACHINE:
            return bool(status) and self._halt() is not None and not status.get("ready")
        if self.kind == kinds.JOB:
            return self._halt() is not None and status.get("active", 0) < spec.get("parallelism", 1)
        makes_pods = self.kind in SCALED and self.kind != kinds.DEPLOYMENT
        return makes_pods and status.get("replicas", 0) < spec.get("replicas", 1)

    @property
    def awaits_start(self) -> bool:
        """Whether it is a machine that ran under `Manual`, has that strategy back, and must be told to start."""
        return self.spec.get("runStrategy") == self.saved.get(names.SAVED_RUN_STRATEGY) == "Manual"

    def stopping(self) -> Switch | None:
        """None when it is not running, or must not be stopped. What an earlier stop saved always stands."""
        if (halt := self._halt()) is None or self.controller or self.loses_volumes_at_zero or self.is_contested:
            return None
        changes, saving = halt
        if self.saved:
            return self._switch(changes, {key: saving[key] for key in saving.keys() - self.saved} | _STOPPED_AGAIN)
        return self._switch(changes, dict.fromkeys(self.marks) | saving)

    def restoring(self) -> Switch | None:
        """The next patch, or None when nothing of a stop is left."""
        spec, marks = self.spec, self.marks
        if not (saved := self.saved):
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
                # That strategy starts nothing. The marks stay until the machine has been told to start.
                return self._switch(changes, {})
        elif saved.keys() == {names.SAVED_WHEN_SCALED}:
            changes = {_RETENTION: {"whenScaled": "Delete" if saved[names.SAVED_WHEN_SCALED] == "Delete" else "Retain"}}
        else:
            try:
                # If the tenant has since scaled it higher, scaling down could delete volumes.
                changes = {"replicas": max(parse_count(saved.get(names.SAVED_REPLICAS)), spec.get("replicas", 1))}
            except ValueError as error:
                raise UnrestorableError(f"{names.SAVED_REPLICAS}: {error}") from None
            # An older stop also saved the retention policy, which goes back only after the replicas.
            marks.pop(names.SAVED_WHEN_SCALED, None)
        return self._switch(changes, dict.fromkeys(marks))

    def waking(self) -> Switch:
        """Any update ends a controller's back-off. `tidying` takes this one back."""
        return Switch(_ANNOTATIONS, None, names.WOKEN, {"metadata": {"annotations": {names.WOKEN: "true"}}})

    def tidying(self) -> Switch | None:
        """Removes what is left of us once nothing is stopped. The patch is right only for a whole manifest."""
        entries = self.manifest["metadata"].get("managedFields") or []
        others = [each for each in entries if not is_from_a_stop(each)]
        is_labelled = self.kind in NUMEROUS and names.STOPPED in labels_of(self.manifest)
        if self.saved or not (self.marks or is_labelled or len(others) < len(entries)):
            return None
        metadata = {"resourceVersion": self.manifest["metadata"]["resourceVersion"]}
        metadata |= {"annotations": dict.fromkeys(self.marks)} if self.marks else {}
        metadata |= {"labels": {names.STOPPED: None}} if is_labelled else {}
        # To the API server, an empty list means no change.
        metadata |= {"managedFields": others or [{}]} if len(others) < len(entries) else {}
        field, left = (_ANNOTATIONS, min(self.marks)) if self.marks else ("metadata.managedFields", names.FIELD_MANAGER)
        return Switch(field, left, None, {"metadata": metadata})

    def _halt(self) -> tuple[Manifest, dict[str, str]] | None:
        """The fields that stop it and the annotations that save what they were, unless it is off already."""
        spec, status = self.spec, self.status
        if self.kind in SUSPENDED:
            conditions = {
                str(dig(each, "type")) for each in status.get("conditions", ()) if dig(each, "status") == "True"
            }
            is_off = spec.get("suspend") or conditions & _JOB_IS_OVER
            return None if is_off else ({"suspend": True}, {names.SAVED_SUSPEND: "false"})
        if self.kind == kinds.VIRTUAL_MACHINE:
            if spec.get("running"):
                return {"running": False}, {names.SAVED_RUNNING: "true"}
            strategy = spec.get("runStrategy") or "Halted"
            # Under these, a guest that shut itself down stays off. Putting the strategy back would start it.
            if strategy == "Halted" or (strategy in ("RerunOnFailure", "Once", "Manual") and _is_off(status)):
                return None
            return {"runStrategy": "Halted"}, {names.SAVED_RUN_STRATEGY: strategy}
        replicas = spec.get("replicas", 1) if self.kind in SCALED else 0
        has_old_pods = self.kind == kinds.DEPLOYMENT and status.get("replicas", 0) > status.get("updatedReplicas", 0)
        saving = {names.SAVED_REPLICAS: str(replicas)} | ({names.STOPPED_IN_ROLLOUT: "true"} if has_old_pods else {})
        return ({"replicas": 0}, saving) if replicas else None

    @property
    def _has_copied_marks(self) -> bool:
        """A Deployment copies its annotations to its ReplicaSet, and `kubectl rollout undo` copies them back."""
        if self.kind != kinds.DEPLOYMENT:
            return self.kind == kinds.DAEMON_SET or (self.kind == kinds.REPLICA_SET and self.controller is not None)

        def sets(manager: str, *path: str) -> bool:
            return any(
                (each["manager"], each.get("operation")) == (manager, "Update")
                and dig(each, "fieldsV1", *(f"f:{step}" for step in path)) is not None
                for each in self.manifest["metadata"].get("managedFields") or ()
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
    """While we own `replicas`, a server-side apply of another count is a conflict."""
    allowed = {"f:spec": {f"f:{each}" for each in SWITCHES}, "f:metadata": {"f:annotations", "f:labels"}}
    fields = mapping_at(entry, "fieldsV1")
    return entry["manager"] == names.FIELD_MANAGER and all(
        mapping_at(fields, key).keys() <= allowed.get(key, set()) for key in fields
    )
