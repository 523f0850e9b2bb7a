"""The objects that the whole fleet shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pulumi

from kubedc_quota.quota.kinds import Manifest, ObjectKey
from kubedc_quota.run.model import Destination
from kubedc_quota.run.resources import ADMISSION_TYPE, CATALOGUE_TYPE
from kubedc_quota.run.run import SHARED

from .execution import Execution
from .objects import ObjectOptions, plain_objects


@dataclass(frozen=True)
class SharedObjectsArgs:
    manifests: Sequence[Manifest]
    destination: Destination = field(default_factory=Destination)
    options: ObjectOptions | None = None
    execution: Execution | None = None


class _SharedObjects(pulumi.ComponentResource):
    TYPE: str

    def __init__(self, name: str, args: SharedObjectsArgs, opts: pulumi.ResourceOptions | None = None) -> None:
        super().__init__(self.TYPE, name, None, opts)
        self.resources: list[pulumi.Resource] = []
        if args.execution:
            args.execution.add(self, SHARED, args.manifests, self.resources)
        else:
            self.resources += plain_objects(self, args.manifests, args.destination, args.options)
        self.objects = [str(ObjectKey.of(manifest)) for manifest in args.manifests]
        self.register_outputs({"objects": self.objects})


class PlanCatalogue(_SharedObjects):
    """The `billing-plans` ConfigMap, from `catalogue_manifest`."""

    TYPE = CATALOGUE_TYPE


class Admission(_SharedObjects):
    """The protection policy and the public-IP webhook, from `admission_manifests`."""

    TYPE = ADMISSION_TYPE
