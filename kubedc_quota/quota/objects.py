"""Reads facts from a live Kubernetes object: its owner, its quantities, and who last set a field."""

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, dig, labels_of, mapping_at
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings

DECODING_PROBLEM = "kubedc-quota/doubt"
"""A key that the decoder adds to an object's metadata. Its value says which malformed part the decoder repaired."""


def is_ours(manifest: Manifest, owner: str) -> bool:
    return labels_of(manifest).get(names.OWNER) == owner


def is_left_to_tenant(key: ObjectKey, settings: Settings) -> bool:
    """Whether the object is a project quota that the tenant manages.

    No annotation sets a project's quota. So when organizations are read from the cluster, the quota is the tenant's,
    even if a run from files created it.
    """
    return settings.live_organizations and (key.kind, key.name) == (kinds.RESOURCE_QUOTA, names.PROJECT_QUOTA)


def is_inherited(manifest: Manifest) -> bool:
    """Whether the object is a copy made by HNC. Such a copy has our labels, but we must not write it."""
    return names.HNC_INHERITED_FROM in labels_of(manifest)


def controller_of(manifest: Manifest) -> Manifest | None:
    return next((owner for owner in manifest["metadata"].get("ownerReferences") or () if owner.get("controller")), None)


def controller_key(manifest: Manifest, kind: Kind) -> ObjectKey | None:
    """The object's controller, if it is of this kind. The group is compared too, as groups can share a kind's name."""
    owner = controller_of(manifest)
    if owner is None or (str(owner.get("apiVersion")).rpartition("/")[0], owner["kind"]) != (kind.group, kind.name):
        return None
    return ObjectKey(kind, manifest["metadata"]["namespace"], owner["name"])


def quantities_at(manifest: Manifest | None, *path: str) -> dict[str, Quantity]:
    """Parses a resource list such as `spec.hard`. A key that is missing from `status.used` is unknown, not zero."""
    found = {}
    for key, value in mapping_at(manifest, *path).items():
        try:
            found[key] = Quantity.parse(value, binary=key.endswith(("memory", "storage", "maxSize")))
        except ValueError:
            continue  # A value that is too large to count is in effect no limit.
    return found


def has_current_status(quota: Manifest) -> bool:
    """Whether the status of an HRQ or a ResourceQuota shows the limits in its spec."""
    if dig(quota, "status", "hard") == dig(quota, "spec", "hard"):
        return True
    return quantities_at(quota, "status", "hard") == quantities_at(quota, "spec", "hard")


def manager_of(manifest: Manifest, *path: str) -> str | None:
    """The field manager that last set the field at this path, or the whole list or map that contains the field.

    If we share the field with other managers, one of the others is returned.
    """
    managers = []
    for entry in manifest["metadata"].get("managedFields") or ():
        fields = mapping_at(entry, "fieldsV1")
        depth = 0
        while depth < len(path) and f"f:{path[depth]}" in fields:
            fields = mapping_at(fields, f"f:{path[depth]}")
            depth += 1
        if depth == len(path) or (depth and not fields):
            managers.append((entry["manager"] != names.FIELD_MANAGER, entry.get("time") or "", entry["manager"]))
    return max(managers)[2] if managers else None


def editor_of(manifest: Manifest, *path: str) -> str | None:
    """Like `manager_of`, but returns our own manager for a field that we share.

    Whoever changes a field's value takes the field from us, so a field that we still share has not been edited.
    """
    steps = ("fieldsV1", *(f"f:{step}" for step in path))
    for entry in manifest["metadata"].get("managedFields") or ():
        if entry["manager"] == names.FIELD_MANAGER and dig(entry, *steps) is not None:
            return names.FIELD_MANAGER
    return manager_of(manifest, *path)
