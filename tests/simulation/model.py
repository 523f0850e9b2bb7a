"""What each organization is due. It imports none of our rules, and its figures are written out."""

from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

PAYING = ("active", "trialing", "canceling", "past_due")
CHARGED = ("active", "canceling", "past_due")
ENDING = ("canceling", "trialing")
PRICES = {"small": 19, "large": 49, "turbo": 9}
GRACE = timedelta(days=7)

KEYS = ("requests.cpu", "requests.memory", "limits.cpu", "limits.memory", "requests.storage")
BY_PLAN_AND_TURBOS = {
    ("small", 0): "4300m 8576Mi 12900m 25728Mi 60Gi",
    ("small", 1): "6300m 12672Mi 18900m 38016Mi 80Gi",
    ("large", 0): "8300m 24960Mi 16600m 49920Mi 160Gi",
    ("large", 1): "10300m 29056Mi 20600m 58112Mi 180Gi",
}
# Pods, S3, public IPs and a container's most CPU.
BY_PLAN_AND_EDITION = {
    ("small", 1): "100 20Gi 1 2",
    ("small", 2): "120 20Gi 1 2",
    ("large", 1): "200 100Gi 3 4",
    ("large", 2): "150 80Gi 2 6",
}
COUNTED = "deployments.apps statefulsets.apps daemonsets.apps cronjobs.batch"
COUNTED += " virtualmachines.kubevirt.io objectbucketclaims.objectbucket.io eips.kube-dc.com"
LAPSED = dict(zip(KEYS, ("500m", "1Gi", "500m", "1Gi", "0"), strict=True))
LAPSED |= {"services.loadbalancers": "0", "count/jobs.batch": "10"} | {f"count/{kind}": "0" for kind in COUNTED.split()}


class Subscription(NamedTuple):
    state: str = "active"
    plan: str = "small"
    turbos: int = 0
    lapses_at: datetime | None = None
    """When the trial or the last term ends, or the suspension began."""


def state_at(subscription, now):
    if subscription.lapses_at is None or now < subscription.lapses_at:
        return subscription.state
    return "suspended" if now < subscription.lapses_at + GRACE else "canceled"


def limits(subscription, edition, now):
    """By object. None is no limit."""
    state, plan = state_at(subscription, now), subscription.plan
    if state == "none":
        return {"range": None, "hrq": None, "s3": None, "ips": None}
    pods, s3, ips, cpu = BY_PLAN_AND_EDITION[plan, edition].split()
    if state in PAYING:
        hard = dict(zip(KEYS, BY_PLAN_AND_TURBOS[plan, subscription.turbos].split(), strict=True))
        hard |= {"pods": pods, "services.loadbalancers": "5"}
        return {"range": {"cpu": cpu, "memory": "4Gi"}, "hrq": hard, "s3": {"maxSize": s3}, "ips": {"limit": ips}}
    return {
        "range": {"cpu": cpu, "memory": "4Gi"},
        "hrq": LAPSED | {"pods": "0" if state == "canceled" else "10"},
        "s3": {"maxSize": "0", "maxObjects": 0, "maxBuckets": -1},
        "ips": {"limit": "0"},
    }


def is_disruption(before, after):
    """Of two quotas: it is lifted, stopped or suspended, or it moves from the large plan to under half its memory."""
    if not before or not after:
        return bool(before)
    if after["pods"] in ("0", "10"):
        return before["pods"] not in ("0", after["pods"])
    return before["pods"] not in ("0", "10") and _mebibytes(after) * 2 < _mebibytes(before)


def may_be_blocked(had, due):
    """Of all an organization's limits. A move from the large plan to the small one more than halves its S3 limit."""
    sizes = [(each["s3"] or {}).get("maxSize") for each in (had, due)]
    return not due["hrq"] or is_disruption(had["hrq"], due["hrq"]) or sizes in (["100Gi", "20Gi"], ["80Gi", "20Gi"])


def _mebibytes(hard):
    return int(hard["requests.memory"].removesuffix("Mi"))


def month_of(moment):
    start = moment.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return start, (start + timedelta(days=32)).replace(day=1)


def bill(changes, start, end, month):
    """In euros, unrounded, for a part of a month. `changes` has each subscription with the time it counts from."""
    total = 0
    for (since, subscription), (until, _) in pairwise([*changes, (end, None)]):
        if subscription.state in CHARGED:
            price = PRICES[subscription.plan] + subscription.turbos * PRICES["turbo"]
            total += price * max(min(until, end) - max(since, start), timedelta()) / (month[1] - month[0])
    return total
