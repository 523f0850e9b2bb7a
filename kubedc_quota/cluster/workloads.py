"""Lists workloads, keeping only what stopping and restoring them needs."""

from kubedc_quota.cluster.client import Query
from kubedc_quota.quota.kinds import Manifest, annotations_of, dig
from kubedc_quota.reconcile.workloads import KINDS, SAVED, SWITCHES


def _trim(workload: Manifest) -> Manifest:
    metadata, annotations = workload["metadata"], annotations_of(workload)
    kept = {key: metadata.get(key) for key in ("name", "namespace", "resourceVersion", "ownerReferences")}
    kept["annotations"] = {key: annotations[key] for key in SAVED if key in annotations}
    kept["managedFields"] = [
        {**entry, "fieldsV1": {"f:spec": {field: {} for field in owned}}}
        for entry in metadata.get("managedFields") or ()
        if (owned := [f"f:{key}" for key in SWITCHES if dig(entry, "fieldsV1", "f:spec", f"f:{key}") is not None])
    ]
    spec = workload.get("spec") or {}
    return {"metadata": kept, "spec": {key: spec[key] for key in SWITCHES if key in spec}}


WORKLOADS = tuple(Query(kind, trim=_trim) for kind in KINDS)
