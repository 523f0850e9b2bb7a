"""The catalogue: the `plans.yaml` of the `billing-plans` ConfigMap."""

from pydantic import ConfigDict, Field

from kubedc_quota.quota.fields import Allowance, Bytes, Count, Cpu, Currency, Flag, Id, Model, Price, Ratio, Text
from kubedc_quota.quota.quantity import MI, Quantity


class OpenModel(Model):
    """Kube-DC keeps adding fields to the catalogue, so the reader judges unknown keys one by one."""

    model_config = ConfigDict(extra="allow")


class Requests(OpenModel):
    cpu: Cpu
    memory: Allowance
    storage: Allowance


class LimitRange(OpenModel):
    """Defaults and bounds for each container, pod and volume claim."""

    default_cpu: Cpu = Field(alias="defaultCPU")
    default_memory: Bytes
    default_request_cpu: Cpu = Field(alias="defaultRequestCPU")
    default_request_mem: Bytes
    max_cpu: Cpu = Field(alias="maxCPU")
    max_memory: Bytes
    min_cpu: Cpu = Field(alias="minCPU")
    min_memory: Bytes
    max_pod_cpu: Cpu = Field(alias="maxPodCPU")
    max_pod_memory: Bytes
    max_pvc_storage: Bytes = Field(alias="maxPVCStorage")
    min_pvc_storage: Bytes = Field(alias="minPVCStorage")


class GpuGrant(OpenModel):
    shares: Count = 0
    memory_mib: Count = Field(default=0, alias="memoryMiB")
    core_percent: Count = 0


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
    """Per month. Without it the price is unknown, not 0."""
    currency: Currency | None = None
    self_service: Flag = True
    """Whether a tenant may buy it through the billing API."""
    disabled: Flag = False
    """A disabled add-on grants nothing. A disabled plan is no longer sold, and its subscribers keep it."""
    providers: Providers | None = None
    gpu: dict[Id, GpuGrant] = Field(default_factory=dict)
    """Grants by GPU profile. The setting gpuProfiles gives each profile its quota keys."""

    @property
    def on_sale(self) -> bool:
        return self.self_service and not self.disabled


class Plan(Product):
    requests: Requests
    burst_ratio: Ratio
    """CPU and memory limits are the requests times this."""
    limit_range: LimitRange
    pods: Count | None = None
    """Uncapped when left out."""
    services_lb: Count | None = Field(default=None, alias="servicesLB")
    """LoadBalancer services. Uncapped when left out."""
    object_storage: Count | None = None
    """S3 quota in Gi. Uploads are blocked when left out."""
    max_buckets: Count | None = None
    """How many S3 buckets. Rook allows 1000 when left out."""
    ipv4: Count | None = None
    """Shown to customers. The limit itself is eipQuota."""
    recommended: Flag = False
    features: list[Text] = Field(default_factory=list)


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

    cpu_per_project: Count
    """Millicores."""
    mem_per_project: Count
    """Mi."""


class Catalogue(OpenModel):
    plans: dict[Id, Plan] = Field(min_length=1)
    suspended_plan: SuspendedPlan
    system_overhead: SystemOverhead
    addons: dict[Id, Addon] = Field(default_factory=dict)
    eip_quota: dict[Id, Count]
    """Public IPs, by plan."""
