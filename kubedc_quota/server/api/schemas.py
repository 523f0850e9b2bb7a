"""The bodies of requests and replies, as the OpenAPI page shows them. Quantities and amounts are exact strings."""

from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from kubedc_quota.quota.organization import State
from kubedc_quota.reconcile.status import Enforcement
from kubedc_quota.server.payments.offers import MAX_ADDON_QUANTITY
from kubedc_quota.server.replies import ApiModel

T = TypeVar("T")

ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$"


class Body(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, extra="forbid", strict=True, use_attribute_docstrings=True)


class PlanChoice(Body):
    plan_id: str = Field(pattern=ID_PATTERN, examples=["pro-pool"])


class Confirmation(Body):
    terms: str | None = Field(default=None, max_length=4096)
    """The `terms` of a preview. If given, the purchase is made on exactly those terms or refused as `terms_changed`."""


class PlanChange(PlanChoice, Confirmation):
    pass


class CheckoutChoice(PlanChange):
    keep_addons: bool = True
    """Whether a suspended or canceled organization that buys its previous plan also buys its previous add-ons."""


class AddonChoice(Confirmation):
    addon_id: str = Field(pattern=ID_PATTERN, examples=["turbo-x1"])
    quantity: int = Field(default=1, ge=1, le=MAX_ADDON_QUANTITY)
    """The total number of units to have, not the number to add."""


class PreviewChoice(Body):
    """A plan, or an add-on with the total number of units to have."""

    plan_id: str | None = Field(default=None, pattern=ID_PATTERN, examples=["pro-pool"])
    keep_addons: bool = True
    addon_id: str | None = Field(default=None, pattern=ID_PATTERN)
    quantity: int = Field(default=1, ge=0, le=MAX_ADDON_QUANTITY)

    @model_validator(mode="after")
    def _require_one(self) -> Self:
        if (self.plan_id is None) == (self.addon_id is None):
            raise ValueError("give either planId or addonId")
        return self


class CheckoutReturn(Body):
    session_id: str = Field(pattern=r"^[A-Za-z0-9_]{1,255}$")


class Limits(Body):
    hard: dict[str, Annotated[Any, Field(json_schema_extra={"type": ["string", "number"]})]] = Field(
        min_length=1, max_length=50, examples=[{"requests.cpu": "2", "requests.memory": "4Gi"}]
    )
    """The project's whole quota. A key that is left out is removed."""


class Reply(ApiModel, Generic[T]):
    success: Literal[True] = True
    data: T


class Features(ApiModel):
    quotas: bool = True
    plans: bool = True
    checkout: bool
    portal: bool
    webhooks: bool
    addons: bool


class Config(ApiModel):
    provider: str
    features: Features


class ConfigReply(Reply[Config], Config):
    """Repeats `provider` and `features` outside `data`, because Kube-DC's console reads them there."""


class Price(ApiModel):
    amount: str
    currency: str | None


class Offer(ApiModel):
    id: str
    display_name: str
    description: str
    monthly_price: Price | None
    """Null if the price is not known."""
    resources: dict[str, str]
    """CPU, memory, storage and each key of the product's `extraQuota`."""
    gpu: dict[str, dict[str, int]]


class PlanOffer(Offer):
    recommended: bool
    features: list[str]
    burst_ratio: str
    """The burst ratio for CPU. `burstRatios` also has the ratio for memory, which may differ."""
    burst_ratios: dict[str, str]
    pods: int | None
    load_balancers: int | None
    object_storage: str
    public_ips: int


class Gauge(ApiModel):
    used: str | None
    """Null if the usage is not known. Null never means zero."""
    allowed: str | None
    """Null if there is no limit."""
    percent: int | None
    over: bool


class ProjectUsage(ApiModel):
    namespace: str
    resources: dict[str, Gauge]


class QuotaStatus(ApiModel):
    organization: str
    plan_id: str | None
    status: State | None
    """The subscription's state in force. Null if the organization's annotations are invalid."""
    hrq_exists: bool
    enforcement: Enforcement
    only_published: list[str]
    """The limits that were sold but that nothing enforces: publicIps, bucketClaims, or a field of a GPU profile."""
    findings: list[str]
    """Each reason why a limit is not enforced, with its namespace, and each project quota that is full."""
    outdated: bool
    """True if the subscription has changed and the quota in the cluster has not been updated yet."""


class QuotaUsage(QuotaStatus):
    resources: dict[str, Gauge]
    """Each key of the HRQ, then publicIps and objectStorage."""
    projects: list[ProjectUsage]


class HeldAddon(ApiModel):
    addon_id: str
    quantity: int


class Subscription(QuotaStatus):
    plan_name: str | None
    addons: list[HeldAddon]
    monthly_price: Price | None
    """What the organization pays. This may be an earlier price than the one in the catalogue."""
    on_hold: bool
    current_period_end: str | None
    grace_ends: str | None
    ends_at: str | None
    """When a trial or a canceling subscription ends. The organization is suspended at that time."""
    grants: list[dict[str, str]]
    """Capacity that the operator lends on top of the plan."""
    provider_subscription_id: str | None
    provider_customer_id: str | None
    quota: dict[str, str]
    """What the subscription grants."""
    usage: dict[str, Gauge]
    """What the cluster allows now, and how much of it is used."""


class Shortfall(ApiModel):
    limit: str
    allowed: str
    used: str | None
    excess: str | None
    subject: str | None
    message: str


class Simulation(ApiModel):
    plan_id: str
    fits: bool
    shortfalls: list[Shortfall]
    warnings: list[Shortfall]
    """The limits that would be exceeded, but that do not prevent the change. An upgrade is always allowed."""


class Preview(ApiModel):
    needs_checkout: bool
    today: Price
    """What is invoiced at once, with discounts and tax. Below 0 it is a credit."""
    due_today: Price
    """What is left to pay of `today`, after any earlier credit."""
    monthly_price: Price
    """The monthly price after the purchase, before discounts and tax."""
    next_bill_at: str | None
    """Null if the subscription ends before the next bill."""
    next_bill: Price
    takes_back_cancellation: bool
    drops_pending_change: bool
    """Whether the purchase cancels an earlier change that is still waiting for the bank."""
    dropped_addons: list[HeldAddon]
    quota: dict[str, str]
    terms: str
    """Send this with the purchase, within 30 minutes."""


class Link(ApiModel):
    url: str


class CheckoutLink(Link):
    session_id: str


class Receipt(ApiModel):
    received: bool = True


class Quota(ApiModel):
    hard: dict[str, str]
    used: dict[str, str]


class ProjectQuota(ApiModel):
    namespace: str
    editable: bool
    """False if a file declares this project's quota."""
    organization_quota: Quota | None
    project_quota: Quota | None
    limit_range: list[dict[str, Any]] | None
