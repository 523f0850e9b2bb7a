"""Reads what organizations use: pods, volume claims, public addresses and S3 storage."""

import re
from collections import defaultdict
from collections.abc import Collection, Container, Iterator, Mapping
from dataclasses import replace

from kubedc_quota.cluster.buckets import RUN_SECONDS, storage_or_trouble
from kubedc_quota.cluster.client import Cluster, Query, concurrently
from kubedc_quota.cluster.eips import is_public
from kubedc_quota.cluster.queries import scopes_of, unless_hidden
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fit import Footprint
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, annotations_of, dig, mapping_at
from kubedc_quota.quota.limits import OBJECT_STORAGE, PUBLIC_IPS
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.pods import Pod, pod_of
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings


def _trim(manifest: Manifest) -> Manifest:
    """Drops the fields that are not needed. Otherwise every pod of a large cluster would be in memory in full."""
    metadata, spec = manifest["metadata"], mapping_at(manifest, "spec")
    metadata.pop("managedFields", None)
    if "containers" in spec:
        spec = {key: spec[key] for key in ("containers", "initContainers", "resources") if key in spec}
        for field in ("containers", "initContainers"):
            spec[field] = [
                {key: container.get(key) for key in ("name", "resources", "restartPolicy")}
                for container in spec.get(field, ())
            ]
    return {"metadata": metadata, "spec": spec}


_BY_QUOTAS_ALONE = "This identity may not list pods, so whether a plan fits is judged by the quotas alone."
_TEMPLATES = (kinds.CRON_JOB, kinds.DEPLOYMENT, kinds.STATEFUL_SET)
_QUERIES = (
    Query(kinds.POD, fields="status.phase!=Succeeded,status.phase!=Failed", trim=_trim),
    *(Query(kind, trim=_trim) for kind in (kinds.CLAIM, kinds.EIP, kinds.SERVICE, *_TEMPLATES)),
)


def read_footprints(
    cluster: Cluster,
    settings: Settings,
    namespaces: Mapping[str, Collection[str]],
    with_s3: Container[str] | None = None,
    among: int = 0,
) -> dict[str, Footprint]:
    """Each organization's footprint. `namespaces` lists each organization's namespaces.

    A kind that this identity may not read is reported as unknown. `with_s3` names the organizations whose S3 usage
    is read; None means all of them. `among` is how many namespaces the cluster has.
    """
    wanted = {namespace for found in namespaces.values() for namespace in found}
    scopes = wanted if len(namespaces) == 1 else scopes_of(wanted, among)
    found: defaultdict[tuple[Kind, str], list[Pod | tuple[ObjectKey, Quantity]]] = defaultdict(list)

    def read(query: Query) -> bool:
        for manifest in cluster.list(query):
            key = ObjectKey.of(manifest, query.kind)
            if key.namespace in wanted:
                found[key.kind, key.namespace] += _usage_in(key, manifest)
        return True

    queries = [replace(query, namespace=scope) for query in _QUERIES for scope in scopes]
    answers = concurrently(lambda query: unless_hidden(lambda: read(query)), queries)
    hidden = {query.kind for query, answered in zip(queries, answers, strict=True) if not answered}
    asked = {name: own for name, own in namespaces.items() if with_s3 is None or name in with_s3}
    stored, trouble = storage_or_trouble(cluster, settings, asked, RUN_SECONDS)
    unseen = _BY_QUOTAS_ALONE if kinds.POD in hidden else ""

    def footprint(name: str, own: Collection[str]) -> Footprint:
        def listed(*of: Kind) -> list[Pod | tuple[ObjectKey, Quantity]]:
            return [usage for kind in of for namespace in sorted(own) for usage in found.get((kind, namespace), ())]

        def amounts(*of: Kind) -> dict[ObjectKey, Quantity]:
            return {usage[0]: usage[1] for usage in listed(*of) if not isinstance(usage, Pod)}

        used = {} if kinds.EIP in hidden else {PUBLIC_IPS: Quantity.of(len(listed(kinds.EIP)))}
        return Footprint(
            used | ({OBJECT_STORAGE: stored[name]} if name in stored else {}),
            None if kinds.CLAIM in hidden else amounts(kinds.CLAIM),
            None if kinds.POD in hidden else [usage for usage in listed(kinds.POD) if isinstance(usage, Pod)],
            [usage for usage in listed(*_TEMPLATES) if isinstance(usage, Pod)],
            list(amounts(kinds.SERVICE, kinds.EIP)),
            sees_services=kinds.SERVICE not in hidden,
            unknown_usage_warning=" ".join(filter(None, [unseen, trouble if name in asked else ""])),
            saved_replicas=amounts(*_TEMPLATES),
        )

    return {name: footprint(name, own) for name, own in namespaces.items()}


def _usage_in(key: ObjectKey, manifest: Manifest) -> Iterator[Pod | tuple[ObjectKey, Quantity]]:
    if key.kind == kinds.POD:
        yield pod_of(key, manifest)
    elif key.kind in (kinds.EIP, kinds.SERVICE):
        if is_public(manifest) if key.kind == kinds.EIP else dig(manifest, "spec", "type") == "LoadBalancer":
            yield key, Quantity.of(1)
    elif key.kind == kinds.CLAIM:
        if size := quantities_at(manifest, "spec", "resources", "requests").get("storage"):
            yield key, size
    elif key.kind == kinds.CRON_JOB:
        if not dig(manifest, "spec", "suspend") or names.SAVED_SUSPEND in annotations_of(manifest):
            yield pod_of(key, manifest["spec"]["jobTemplate"]["spec"]["template"])
    elif names.SAVED_REPLICAS in annotations_of(manifest):
        yield pod_of(key, manifest["spec"]["template"])
        saved = annotations_of(manifest)[names.SAVED_REPLICAS]
        if re.fullmatch(r"[0-9]{1,10}", saved):
            yield key, Quantity.of(int(saved))
