"""The catalogue: the `plans.yaml` of the `billing-plans` ConfigMap."""

from fractions import Fraction
from typing import Annotated

from pydantic import ConfigDict, Field, PlainValidator, ValidationError, WithJsonSchema
from pydantic_core import InitErrorDetails

from kubedc_quota.quota.fields import (
    QUANTITY_SCHEMA,
    RATIO_SCHEMA,
    Allowance,
    Bytes,
    Count,
    Cpu,
    Currency,
    Flag,
    Gibibytes,
    Id,
    Mebibytes,
    Millicores,
    Model,
    Percent,
    Price,
    Ratio,
    Text,
    parse_ratio,
)
from kubedc_quota.quota.quantity import MI, Quantity
from kubedc_quota.quota.quota_keys import parse_amount, parse_extra_key


class BurstRatios(Model):
    cpu: Ratio
    memory: Ratio


def _burst_ratio(value: object) -> Fraction | BurstRatios:
    return BurstRatios.model_validate(value) if isinstance(value, dict | BurstRatios) else parse_ratio(value)


def _extra_quota(entries: object) -> dict[str, Quantity]:
    """Parses each limit in the unit that its key implies."""
    if not isinstance(entries, dict):
        raise ValueError("must map quota keys to limits, as in {services.nodeports: 5}.")
    limits = {}
    errors = []
    for key, value in entries.items():
        try:
            limits[key] = parse_amount(parse_extra_key(key), value)
        except ValueError as error:
            errors.append(InitErrorDetails(type="value_error", loc=(key,), input=value, ctx={"error": error}))
    if errors:
        raise ValidationError.from_exception_data("extraQuota", errors)
    return limits


_RATIO_PER_RESOURCE_SCHEMA = {
    "type": "object",
    "properties": {"cpu": RATIO_SCHEMA, "memory": RATIO_SCHEMA},
    "required": ["cpu", "memory"],
    "additionalProperties": False,
}
BurstRatio = Annotated[
    BurstRatios | Fraction,
    PlainValidator(_burst_ratio),
    WithJsonSchema({"anyOf": [RATIO_SCHEMA, _RATIO_PER_RESOURCE_SCHEMA]}),
]
ExtraQuota = Annotated[
    dict[str, Quantity],
    PlainValidator(_extra_quota),
    WithJsonSchema({"type": "object", "additionalProperties": QUANTITY_SCHEMA}),
]


class OpenModel(Model):
    """Accepts unknown keys, because Kube-DC keeps adding fields to the catalogue. The reader checks each such key."""

    model_config = ConfigDict(extra="allow")


class Requests(OpenModel):
    cpu: Cpu
    memory: Allowance
    storage: Allowance


class LimitRange(OpenModel):
    """Defaults and bounds for each container, pod and volume claim."""

    default_cpu: Cpu = Field(alias="defaultCPU")
    default_memory: Allowance
    default_request_cpu: Cpu = Field(alias="defaultRequestCPU")
    default_request_mem: Bytes
    max_cpu: Cpu = Field(alias="maxCPU")
    max_memory: Allowance
    min_cpu: Cpu = Field(alias="minCPU")
    min_memory: Bytes
    max_pod_cpu: Cpu = Field(alias="maxPodCPU")
    max_pod_memory: Allowance
    max_pvc_storage: Allowance = Field(alias="maxPVCStorage")
    min_pvc_storage: Bytes = Field(alias="minPVCStorage")
    default_ephemeral_storage: Allowance | None = None
    """Without this default, a quota on limits.ephemeral-storage does not count a container that sets no such limit."""
    default_request_ephemeral_storage: Bytes | None = None

    @property
    def defaults(self) -> dict[str, Quantity]:
        """The amounts for a container that sets no resources, by quota key."""
        return {
            "requests.cpu": self.default_request_cpu,
            "requests.memory": self.default_request_mem,
            "limits.cpu": self.default_cpu,
            "limits.memory": self.default_memory,
        }


class GpuGrant(OpenModel):
    shares: Count = 0
    memory_mib: Mebibytes = Field(default=0, alias="memoryMiB")
    core_percent: Percent = 0


class StripeListing(OpenModel):
    price_id: Text = ""


class WhmcsListing(OpenModel):
    configurable_option_name: Text = ""


class Providers(OpenModel):
    stripe: StripeListing | None = None
    whmcs: WhmcsListing | None = None


class Product(OpenModel):
    """What plans and add-ons have in common."""

    display_name: Text = ""
    description: Text = ""
    price: Price | None = None
    """The price per month. If it is left out, the price is unknown, not 0."""
    currency: Currency | None = None
    self_service: Flag = True
    """Whether a tenant may buy this through the billing API."""
    disabled: Flag = False
    """A disabled add-on grants nothing. A disabled plan is no longer sold, and its subscribers keep it."""
    providers: Providers | None = None
    gpu: dict[Id, GpuGrant] = Field(default_factory=dict)
    """Grants by GPU profile. The setting gpuProfiles gives each profile its quota keys."""
    extra_quota: ExtraQuota = Field(default_factory=dict)
    """Further ResourceQuota keys. An add-on raises only the keys that the plan also sets."""

    @property
    def on_sale(self) -> bool:
        return self.self_service and not self.disabled


class Plan(Product):
    extends: Id | None = None
    """A plan to inherit from. Every field that is not set is inherited, except disabled, selfService and providers."""
    requests: Requests
    burst_ratio: BurstRatio
    """CPU and memory limits are the requests times this ratio. Give one number, or two, as in {cpu: 4, memory: 1}."""
    limit_range: LimitRange
    pods: Count | None = None
    """Uncapped when left out."""
    services_lb: Count | None = Field(default=None, alias="servicesLB")
    """LoadBalancer services. Uncapped when left out."""
    object_storage: Gibibytes | None = None
    """S3 quota in Gi. Uploads are blocked when left out."""
    max_buckets: Count | None = None
    """The number of S3 buckets. Rook allows 1000 when left out."""
    ipv4: Count | None = None
    """The number of public IPs that customers are shown. The limit itself is eipQuota."""
    recommended: Flag = False
    features: list[Text] = Field(default_factory=list)

    @property
    def burst_ratios(self) -> dict[str, Fraction]:
        ratio = self.burst_ratio
        return dict(ratio) if isinstance(ratio, BurstRatios) else {"cpu": ratio, "memory": ratio}


class Addon(Product):
    cpu: Cpu | None = None
    memory: Allowance | None = None
    storage: Allowance | None = None


class SuspendedPlan(OpenModel):
    """The whole quota of a suspended or canceled organization, with no overhead or burst."""

    cpu: Cpu
    memory: Allowance = Field(default_factory=lambda: Quantity.of(128 * MI, binary=True))
    pods: Count = 0
    services_lb: Count = Field(default=0, alias="servicesLB")


class SystemOverhead(OpenModel):
    """Added to the requests once for each project that an organization may have."""

    cpu_per_project: Millicores
    """Millicores."""
    mem_per_project: Mebibytes
    """Mi."""


class Catalogue(OpenModel):
    plans: dict[Id, Plan] = Field(min_length=1)
    suspended_plan: SuspendedPlan
    system_overhead: SystemOverhead
    addons: dict[Id, Addon] = Field(default_factory=dict)
    eip_quota: dict[Id, Count]
    """Public IPs, by plan."""
