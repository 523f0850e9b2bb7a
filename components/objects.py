"""Registers a Kubernetes manifest as a Pulumi resource, without the Kubernetes SDK's generated classes."""

from collections.abc import Sequence

import pulumi

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.quota.settings import Settings
from kubedc_quota.run.resources import is_retained, resource_inputs, resource_name, resource_type, with_integers


class LeanResource(pulumi.CustomResource):
    """A resource whose outputs only this package reads, and only if `reads_back` is set.

    shortcuts.py uses that to skip the SDK's decoding of the outputs.
    """

    def __init__(self, type_: str, name: str, inputs: Manifest, opts: pulumi.ResourceOptions, reads_back: bool) -> None:
        self._fixed = {key: inputs[key] for key in ("apiVersion", "kind") if key in inputs}
        self.read_back = [key for key in inputs if reads_back and key not in self._fixed]
        self.decoded: Manifest | None = None
        self.has_outputs = False
        """shortcuts.py sets `decoded` and `has_outputs`, in place of the SDK's outputs."""
        self._first_input = next(key for key in inputs if not key.startswith("_"))
        super().__init__(type_, name, inputs, opts)

    async def succeeded(self) -> bool:
        """False if the resource failed under `--continue-on-error`. The engine would skip whatever depends on it.

        Before SDK 3.271, awaiting the URN of a failed resource raises. From that version, its outputs are unknown.
        """
        try:
            await self.urn.future()
        except Exception:  # For any other cause than a failed resource, the SDK itself ends the program.
            return False
        if pulumi.runtime.is_dry_run():
            return True
        if self.decoded is not None:
            return self.has_outputs
        return bool(await getattr(self, self._first_input).is_known())

    async def reply(self) -> Manifest:
        """The resource's outputs. Empty if it failed, was never created, or has no `reads_back`."""
        if not (await self.succeeded() and self.read_back):
            return {}
        if not (pulumi.runtime.is_dry_run() or await self.id.is_known()):
            return {}
        if (values := self.decoded) is None:
            values = {key: await getattr(self, key).future(with_unknowns=True) for key in self.read_back}
        return self._fixed | {key: with_integers(value) for key, value in values.items() if value is not None}


class KubernetesObject(LeanResource):
    """The same type token and inputs as the SDK's generated class, without its per-field translation and imports."""

    def __init__(
        self, manifest: Manifest, settings: Settings, opts: pulumi.ResourceOptions, *, reads_back: bool = False
    ) -> None:
        self.key = key = ObjectKey.of(manifest)
        opts.retain_on_delete = is_retained(key, settings)
        inputs = resource_inputs(manifest, settings)
        super().__init__(resource_type(key), resource_name(key), inputs, opts, reads_back or bool(settings.render_to))


def plain_objects(parent: pulumi.Resource, manifests: Sequence[Manifest], settings: Settings) -> list[KubernetesObject]:
    """Registers the manifests as they are, without reading the cluster."""
    objects: list[KubernetesObject] = []
    for manifest in manifests:
        opts = pulumi.ResourceOptions(parent=parent, depends_on=prerequisites(ObjectKey.of(manifest), objects) or None)
        objects.append(KubernetesObject(manifest, settings, opts))
    return objects


def prerequisites(key: ObjectKey, earlier: Sequence[KubernetesObject]) -> list[KubernetesObject]:
    """A quota depends on the LimitRange, because a quota without one refuses the pods that set no resources."""
    is_quota = key.kind in (kinds.HRQ, kinds.RESOURCE_QUOTA)
    return [resource for resource in earlier if is_quota and resource.key.kind == kinds.LIMIT_RANGE]
