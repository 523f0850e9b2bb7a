"""A stack's settings: the `kubedc-quota` namespace of its Pulumi config."""

import hashlib
import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, model_validator

from kubedc_quota.errors import quote
from kubedc_quota.quota.fields import Count, Flag, Id, Model, Name, Text, parse_count, text_of
from kubedc_quota.quota.quota_keys import parse_extra_key

LIVE = "cluster"
"""The value of `plans` or `organizations` that reads them from the cluster."""

MAX_GRACE_DAYS = 3650
LEAST_BY_PERCENTAGE = 5
"""The lowest limit that a percentage gives. In a small fleet, less would block an ordinary day's cancellations."""

# No organization may have these names. Canceling a system namespace would stop the cluster's own workloads. For the
# last three names, Rook would hand the keys of its own gateway user to the organization.
_RESERVED = frozenset(
    {"default", "kube-system", "kube-public", "kube-node-lease", "hnc-system"}
    | {"rgw-admin-ops-user", "dashboard-admin", "cosi"}
)


class Shard(NamedTuple):
    number: int = 1
    total: int = 1

    def includes(self, organization: str) -> bool:
        if self.total == 1:
            return True
        digest = hashlib.sha256(organization.encode()).digest()
        return int.from_bytes(digest[:8]) % self.total + 1 == self.number

    @property
    def owns_shared_objects(self) -> bool:
        return self.number == 1

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


def _shard(value: object) -> Shard:
    text = text_of(value)
    match = re.fullmatch(r"(\d{1,4}) */ *(\d{1,4})", text, re.ASCII)
    if not match or not 0 <= int(match[1]) <= int(match[2]) > 0:
        raise ValueError(f"{quote(text)} is not a shard. Write i/n with i from 1 to n, such as 2/4.")
    # 0/n means n/n, so that shards which are numbered from 0 also cover the whole fleet.
    return Shard(int(match[1]) or int(match[2]), int(match[2]))


class DisruptionLimit(NamedTuple):
    """How many organizations may be disrupted in an hour: a count, or a percentage of those that are subscribed."""

    amount: int
    is_percentage: bool = False

    @property
    def is_unlimited(self) -> bool:
        return self.is_percentage and self.amount == 100

    def of(self, subscribed: int) -> int:
        return max(subscribed * self.amount // 100, LEAST_BY_PERCENTAGE) if self.is_percentage else self.amount

    def __str__(self) -> str:
        return f"{self.amount}%" if self.is_percentage else str(self.amount)


def _disruption_limit(value: object) -> DisruptionLimit:
    text = text_of(value)
    match = re.fullmatch(r"(\d{1,9}) *(%?)", text, re.ASCII)
    if not match or (match[2] and int(match[1]) > 100):
        raise ValueError(f"{quote(text)} is neither a count nor a whole percentage. Write it like 25, or like 20%.")
    return DisruptionLimit(int(match[1]), bool(match[2]))


def _grace_days(value: object) -> int:
    days = parse_count(value)
    if days > MAX_GRACE_DAYS:
        raise ValueError(f"{days} days is too long. Use at most {MAX_GRACE_DAYS}.")
    return days


def _address(value: object) -> str:
    text = text_of(value)
    if text and not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./-]*)?", text, re.ASCII):
        # The message does not quote the value, which may contain a password.
        raise ValueError(
            "is not a plain address. Write it like http://rook-ceph-rgw-my-store.rook-ceph, with no keys in it."
        )
    return text


GpuKey = Annotated[str, PlainValidator(parse_extra_key)]


class GpuKeys(Model):
    """The HRQ key that each field of a GPU grant goes to. A field with no key is not limited."""

    shares: GpuKey | None = None
    memory_mib: GpuKey | None = Field(default=None, alias="memoryMiB")
    core_percent: GpuKey | None = None

    @property
    def by_field(self) -> dict[str, str]:
        return {field: key for field, key in self if key}


def _distinct_keys(profiles: dict[str, GpuKeys]) -> dict[str, GpuKeys]:
    """Profiles may share a key, as HAMi's do, but only for the same field."""
    fields: dict[str, str] = {}
    for profile, keys in profiles.items():
        if not keys.by_field:
            raise ValueError(f"{profile} has no key. Give it one, as in {{shares: requests.nvidia.com/gpu}}.")
        for field, key in keys.by_field.items():
            if fields.setdefault(key, field) != field:
                first, second = (GpuKeys.model_fields[name].alias for name in (fields[key], field))
                raise ValueError(
                    f"{profile}: {key} is the key of both {first} and {second}, which would be added up. "
                    "Give each its own key, or keep only shares."
                )
    return profiles


class Policy(Model):
    """The settings that affect the computed limits."""

    organization_projects_limit: Count = 3
    grace_period_days: Annotated[int, PlainValidator(_grace_days)] = 7
    gpu_profiles: Annotated[dict[Id, GpuKeys], AfterValidator(_distinct_keys)] = Field(default_factory=dict)

    @property
    def gpu_keys(self) -> list[str]:
        return list(dict.fromkeys(key for keys in self.gpu_profiles.values() for key in keys.by_field.values()))


class ObjectStore(Model):
    enabled: Flag = True
    namespace: Name = "rook-ceph"
    store: Id = "my-store"
    block_claims: Flag = False
    """Whether to block a lapsed organization's uploads by patching its bucket claims.

    From Rook 1.16, such a patch deletes the bucket's policy and lifecycle rules.
    """
    admin_url: Annotated[str, PlainValidator(_address)] = ""
    """The gateway's address, for reading how much each organization stores. Access keys come from the environment."""

    @property
    def is_measured(self) -> bool:
        return self.enabled and bool(self.admin_url)


class Protection(Model):
    enabled: Flag = True
    deployers: list[Text] = Field(default_factory=list)
    """Users who may write quotas although they may not patch the policy. Users who may patch it are always exempt."""
    exempt_groups: list[Text] = Field(default_factory=lambda: ["system:masters"])
    hnc_namespace: Name = "hnc-system"


class EipWebhook(Model):
    enabled: Flag = False
    service: Name = "kubedc-quota-server"
    """A Service in the platform namespace."""
    port: Count = 443
    url: Text = ""
    """Used in place of the Service, for a server outside the cluster."""
    ca_bundle: Text = ""
    """The PEM of the CA that signed the server's certificate, in base64."""
    failure_policy: Literal["Fail", "Ignore"] = "Fail"


class Settings(Policy):
    plans: Text = "plans"
    overlays: list[Text] = Field(default_factory=list)
    """Files that are merged onto the catalogue, in order."""
    organizations: Text
    render_to: Text = ""
    context: Text = ""
    cluster_id: Text = ""
    platform_namespace: Name = "kube-dc"
    allow_zero_overhead: Flag = False
    object_store: ObjectStore = Field(default_factory=ObjectStore)
    owner: Id = "kubedc-quota"
    retain: Flag = True
    await_seconds: Count = 60
    """How long a run waits for HNC without progress. With 0, a run neither waits nor fails on a bad status."""
    evict_when_canceled: Flag = True
    """Whether to evict those of a canceled organization's pods that a controller will recreate after payment."""
    allow_below_usage: list[Text] = Field(default_factory=list)
    live_grants: Flag = False
    """With organizations in files, whether to also count the grants in an Organization's annotation.

    Only a grant with an `until` counts.
    """
    history: Flag = True
    """Keep each organization's history, in the platform's namespace."""
    max_disruptions: Annotated[DisruptionLimit, PlainValidator(_disruption_limit), PlainSerializer(str)] = (
        DisruptionLimit(20, True)
    )
    """How many organizations all writers together may disrupt in an hour. 100% turns the brake off."""
    allow_disruptions: list[Text] = Field(default_factory=list)
    take_over: list[Text] = Field(default_factory=list)
    shard: Annotated[Shard, PlainValidator(_shard)] = Shard()
    protect_quotas: Protection = Field(default_factory=Protection)
    eip_webhook: EipWebhook = Field(default_factory=EipWebhook)

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.render_to and self.reads_cluster:
            raise ValueError('renderTo touches no cluster, so it cannot read "cluster". Give paths, or unset renderTo.')
        if self.overlays and self.live_plans:
            raise ValueError('overlays go onto a file, and plans is "cluster". Give plans a path, or unset overlays.')
        if not self.retain and self.shard.total > 1:
            raise ValueError("with retain false, a new shard count would delete live quotas. Set retain to true.")
        return self

    @property
    def live_plans(self) -> bool:
        return self.plans == LIVE

    @property
    def live_organizations(self) -> bool:
        return self.organizations == LIVE

    @property
    def reads_grants(self) -> bool:
        return self.live_grants and not (self.live_organizations or self.render_to)

    @property
    def reads_cluster(self) -> bool:
        return self.live_plans or self.live_organizations

    def reserves(self, name: str) -> bool:
        """Whether this name is forbidden for an organization."""
        return name in _RESERVED or name in (self.platform_namespace, self.object_store.namespace)

    def takes_over(self, name: str) -> bool:
        return "*" in self.take_over or name in self.take_over

    def allows_below_usage(self, name: str) -> bool:
        """A name in `allowDisruptions` counts too, so that an operator does not have to confirm a change twice."""
        return "*" in self.allow_below_usage or name in self.allow_below_usage or self.allows_disruption(name)

    def allows_disruption(self, name: str) -> bool:
        return "*" in self.allow_disruptions or name in self.allow_disruptions
