"""One manifest as one resource."""

from collections.abc import Callable, Sequence

import pulumi

from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.rollout.model import Destination
from kubedc_quota.rollout.resources import is_retained, resource_inputs, resource_name, resource_type

ObjectOptions = Callable[[ObjectKey], tuple[list[str] | None, pulumi.ResourceHookBinding | None]]
"""For one object, the properties whose changes to ignore, and its hooks."""


class KubernetesObject(pulumi.CustomResource):
    """The same type token and inputs as the SDK's generated class, without its per-field translation and imports."""

    def __init__(
        self,
        manifest: Manifest,
        destination: Destination,
        parent: pulumi.Resource,
        after: Sequence[pulumi.Resource] = (),
        options: ObjectOptions | None = None,
    ) -> None:
        key = ObjectKey.of(manifest)
        opts = pulumi.ResourceOptions(
            parent=parent, depends_on=list(after) or None, retain_on_delete=is_retained(key, destination)
        )
        if options:
            opts.ignore_changes, opts.hooks = options(key)
        super().__init__(resource_type(key), resource_name(key), resource_inputs(manifest, destination), opts)
