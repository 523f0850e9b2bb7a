"""What the guide's plans come to, written out, and a check of a cluster against it."""

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import ObjectKey

BILLING = "billing.kube-dc.com/"
PAYING = ("active", "trialing", "canceling", "past_due")
KEYS = ("requests.cpu", "requests.memory", "limits.cpu", "limits.memory", "requests.storage", "pods")

# By plan and the number of turbo-x1.
FULL = {
    ("dev-pool", 0): "4300m 8576Mi 12900m 25728Mi 60Gi 100",
    ("dev-pool", 1): "6300m 12672Mi 18900m 38016Mi 80Gi 100",
    ("pro-pool", 0): "8300m 24960Mi 16600m 49920Mi 160Gi 200",
    ("pro-pool", 1): "10300m 29056Mi 20600m 58112Mi 180Gi 200",
    ("scale-pool", 0): "16300m 57728Mi 24450m 86592Mi 320Gi 500",
    ("scale-pool", 1): "18300m 61824Mi 27450m 92736Mi 340Gi 500",
}
LAPSED = {
    **dict(zip(KEYS, ["500m", "1Gi", "500m", "1Gi", "0", "10"], strict=True)),
    "services.loadbalancers": "0",
    "count/deployments.apps": "0",
    "count/statefulsets.apps": "0",
    "count/daemonsets.apps": "0",
    "count/cronjobs.batch": "0",
    "count/virtualmachines.kubevirt.io": "0",
    "count/objectbucketclaims.objectbucket.io": "0",
    "count/eips.kube-dc.com": "0",
    "count/jobs.batch": "10",
}
S3_AND_IPS = {"dev-pool": ("20Gi", "1"), "pro-pool": ("100Gi", "1"), "scale-pool": ("500Gi", "3")}
# CPU and memory of: default, defaultRequest, max, min and a pod's max. Then the largest claim.
RANGES = {
    "dev-pool": "500m 512Mi 100m 128Mi 2 4Gi 10m 16Mi 4 8Gi 60Gi",
    "pro-pool": "500m 512Mi 250m 256Mi 4 12Gi 10m 1Mi 8 24Gi 160Gi",
    "scale-pool": "1 1Gi 500m 512Mi 8 32Gi 10m 16Mi 16 56Gi 320Gi",
}


def keys_of(name):
    return {
        "hrq": ObjectKey(kinds.HRQ, name, "plan-quota"),
        "range": ObjectKey(kinds.LIMIT_RANGE, name, "default-resource-limits"),
        "ips": ObjectKey(kinds.CONFIG_MAP, name, "eip-quota"),
        "s3": ObjectKey(kinds.S3_USER, "rook-ceph", name),
        "project": ObjectKey(kinds.RESOURCE_QUOTA, f"{name}-dev", "project-quota"),
    }


def limit_range(plan):
    *amounts, claim = RANGES[plan].split()
    default, request, most, least, pod = ({"cpu": amounts[n], "memory": amounts[n + 1]} for n in range(0, 10, 2))
    return [
        {"type": "Container", "default": default, "defaultRequest": request, "max": most, "min": least},
        {"type": "Pod", "max": pod},
        {"type": "PersistentVolumeClaim", "max": {"storage": claim}, "min": {"storage": "1Gi"}},
    ]


def expected_limits(plan, state, turbos, project_pods):
    project = {"pods": project_pods} if project_pods else None
    if state == "none":
        return {"hrq": None, "labels": [None, None], "range": None, "ips": None, "s3": None, "project": project}
    full = {**dict(zip(KEYS, FULL[plan, turbos].split(), strict=True)), "services.loadbalancers": "100"}
    hard, (s3, ips) = (full, S3_AND_IPS[plan]) if state in PAYING else (LAPSED, ("0", "0"))
    hard = {**hard, "pods": "0"} if state == "canceled" else hard
    quotas = {"maxSize": s3} if state in PAYING else {"maxSize": s3, "maxObjects": 0, "maxBuckets": -1}
    limits = {"hrq": hard, "range": limit_range(plan), "ips": {"limit": ips}, "s3": quotas}
    return {**limits, "labels": [plan, state], "project": project}


def found_limits(world, name):
    keys = keys_of(name)
    return {
        "hrq": world.at(keys["hrq"], "spec", "hard"),
        "labels": [
            world.at(keys["hrq"], "metadata", "labels", BILLING + label) for label in ("plan-id", "subscription")
        ],
        "range": world.at(keys["range"], "spec", "limits"),
        "ips": world.at(keys["ips"], "data"),
        "s3": world.at(keys["s3"], "spec", "quotas") or None,
        "project": world.at(keys["project"], "spec", "hard"),
    }
