"""One manifest as one resource."""

from collections.abc import Sequence

import pulumi

from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.rollout.model import Destination
from kubedc_quota.rollout.resources import is_retained, resource_inputs, resource_name, resource_type


class KubernetesObject(pulumi.CustomResource):
    """The same type token and inputs as the SDK's generated class, without its per-field translation and imports."""

    def __init__(
        self,
        manifest: Manifest,
        destination: Destination,
        parent: pulumi.Resource,
        after: Sequence[pulumi.Resource] = (),
    ) -> None:
        key = ObjectKey.of(manifest)
        opts = pulumi.ResourceOptions(
            parent=parent, depends_on=list(after) or None, retain_on_delete=is_retained(key, destination)
        )
        super().__init__(resource_type(key), resource_name(key), resource_inputs(manifest, destination), opts)
