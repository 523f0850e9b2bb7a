"""What can be read off a live Kubernetes object: whose it is, its quantities, and who last set a field."""

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey, dig, labels_of, mapping_at
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.settings import Settings

DOUBT = "kubedc-quota/doubt"
"""A key that the reader adds to an object's metadata, with what it could not take as it came."""


def is_ours(manifest: Manifest, owner: str) -> bool:
    return labels_of(manifest).get(names.OWNER) == owner


def is_left_to_tenant(key: ObjectKey, settings: Settings) -> bool:
    """No annotation sets a project's quota. So with live annotations it is the tenant's, even if a file made it."""
    return settings.live_organizations and (key.kind, key.name) == (kinds.RESOURCE_QUOTA, names.PROJECT_QUOTA)


def is_inherited(manifest: Manifest) -> bool:
    """HNC's copies keep our labels, but are not ours to write."""
    return names.HNC_INHERITED_FROM in labels_of(manifest)


def controller_of(manifest: Manifest) -> Manifest | None:
    return next((owner for owner in manifest["metadata"].get("ownerReferences") or () if owner.get("controller")), None)


def controller_key(manifest: Manifest, kind: Kind) -> ObjectKey | None:
    """Its controller, if that is of this kind. Another group may have a kind of the same name."""
    owner = controller_of(manifest)
    if owner is None or (str(owner.get("apiVersion")).rpartition("/")[0], owner["kind"]) != (kind.group, kind.name):
        return None
    return ObjectKey(kind, manifest["metadata"]["namespace"], owner["name"])


def quantities_at(manifest: Manifest | None, *path: str) -> dict[str, Quantity]:
    """A resource list such as `status.used`. In that one, a key that is missing is unknown, not zero."""
    found = {}
    for key, value in mapping_at(manifest, *path).items():
        try:
            found[key] = Quantity.parse(value, binary=key.endswith(("memory", "storage", "maxSize")))
        except ValueError:
            continue  # Beyond what can be counted, which is as good as no limit.
    return found


def has_current_status(quota: Manifest) -> bool:
    """Whether the controller of an HRQ or a ResourceQuota has taken up its limits."""
    if dig(quota, "status", "hard") == dig(quota, "spec", "hard"):
        return True
    return quantities_at(quota, "status", "hard") == quantities_at(quota, "spec", "hard")


def manager_of(manifest: Manifest, *path: str) -> str | None:
    """The field manager that last set the field at this path, or the list or map that holds it."""
    holders = []
    for entry in manifest["metadata"].get("managedFields") or ():
        fields, depth = mapping_at(entry, "fieldsV1"), 0
        while depth < len(path) and f"f:{path[depth]}" in fields:
            fields, depth = mapping_at(fields, f"f:{path[depth]}"), depth + 1
        if depth == len(path) or (depth and not fields):
            holders.append((entry["manager"] != names.FIELD_MANAGER, entry.get("time") or "", entry["manager"]))
    return max(holders)[2] if holders else None


def editor_of(manifest: Manifest, *path: str) -> str | None:
    """Like `manager_of`. But whoever changes a field takes it from us, so one that we still share was not changed."""
    steps = ("fieldsV1", *(f"f:{step}" for step in path))
    ours = (each for each in manifest["metadata"].get("managedFields") or () if each["manager"] == names.FIELD_MANAGER)
    return names.FIELD_MANAGER if any(dig(each, *steps) is not None for each in ours) else manager_of(manifest, *path)
