"""The names of our objects, labels and annotations. Objects in clusters have them, so none may ever change."""

CATALOGUE = "billing-plans"
CATALOGUE_KEY = "plans.yaml"
PLAN_QUOTA = "plan-quota"
LIMIT_RANGE = "default-resource-limits"
EIP_QUOTA = "eip-quota"
EIP_LIMIT_KEY = "limit"
PROJECT_QUOTA = "project-quota"
PROTECTION_POLICY = "kubedc-quota-protection"
EIP_WEBHOOK = "kubedc-quota-eip"
FIELD_MANAGER = "kubedc-quota"
WRITERS = "kubedc-quota-writers"
"""A ConfigMap in the platform's namespace that all writers share.

It records the brake's state, and which stack deployed to this cluster.
"""

BILLING = "billing.kube-dc.com/"

# Labels on our objects. The last two are also annotations on an Organization.
OWNER = BILLING + "owner"
ORGANIZATION = BILLING + "organization"
PLAN_ID = BILLING + "plan-id"
SUBSCRIPTION = BILLING + "subscription"

# Annotations on an Organization. The first two are also on the HRQ, where they record what its limits include.
ADDONS = BILLING + "addons"
GRANTS = BILLING + "grants"
ENDS_AT = BILLING + "ends-at"
HOLD = BILLING + "hold"
PRICE = BILLING + "price"
OVERRIDES = BILLING + "overrides"
NEXT = BILLING + "next"
LABELS = BILLING + "labels"
PROVIDER_IDS = (BILLING + "stripe-subscription-id", BILLING + "whmcs-service-id")
"""If an Organization has one of these annotations, a payment provider sets its plan."""
CHANGED_BY = BILLING + "changed-by"
PLAN_NAME = BILLING + "plan-name"
SUSPENDED_AT = BILLING + "suspended-at"

# Annotations on a stopped workload.
SAVED_REPLICAS = BILLING + "saved-replicas"
SAVED_WHEN_SCALED = BILLING + "saved-when-scaled"
SAVED_SUSPEND = BILLING + "saved-suspend"
SAVED_RUN_STRATEGY = BILLING + "saved-run-strategy"
SAVED_RUNNING = BILLING + "saved-running"
SAVED_BUCKET_LIMITS = BILLING + "saved-bucket-limits"
STOPPED_AGAIN = BILLING + "stopped-again"
WOKEN = BILLING + "woken"
STOPPED_IN_ROLLOUT = BILLING + "stopped-in-rollout"
STOPPED = BILLING + "stopped"
"""A label on a stopped ReplicaSet or Job, so that a selector finds it. A cluster has too many to list them all."""
PLATFORM_CLAIMS = ("db-backups", "managed-k8s-backups")
"""Kube-DC's own bucket claims in tenants' namespaces."""

# Annotations on those of our objects that set limits.
KEPT_LIMITS = BILLING + "kept-limits"
"""The limits that the object keeps although its plan does not name them. See reconcile/takeover.py."""
ADDED_KEYS = BILLING + "added-keys"
"""Marks an object from which we remove any key that someone adds. An object without the mark keeps its extra keys."""

# Annotations on an HRQ, which remember facts that are not in the organization's entry.
SPENT_DATES = BILLING + "spent-dates"
SUSPENDED_SINCE = BILLING + "suspended-since"
FORMER_S3_USER = BILLING + "former-s3-user"
"""Records that the S3 user with this organization's name belongs to an earlier customer."""
KEPT_S3 = BILLING + "kept-object-storage"
"""The S3 limit that the organization keeps while its plan has no `objectStorage`."""
EXACT_NOTES = (KEPT_S3, KEPT_LIMITS, SPENT_DATES, SUSPENDED_SINCE, FORMER_S3_USER)
"""The annotations that must match exactly: a missing one is drift too."""

# Annotations that a lapse patches onto our objects. No manifest has them, so no apply removes them.
SAVED_COPY = "saved." + BILLING
"""The prefix of the HRQ's annotations that copy each stopped workload's saved values."""
BLOCKED_BUCKETS = BILLING + "blocked-buckets"
"""On an S3 user: the buckets of the organization's claims may be blocked at the gateway."""

# Annotations on our objects. A new time in either makes Pulumi's provider write the object, whatever its state says.
CHANGED_AT = BILLING + "changed-at"
CREATED_AT = BILLING + "created-at"

# Written by Kube-DC's controller and by HNC.
AUTO_MANAGED = BILLING + "auto-managed"
HNC_INHERITED_FROM = "hnc.x-k8s.io/inherited-from"
HNC_SUBNAMESPACE_OF = "hnc.x-k8s.io/subnamespace-of"
HNC_QUOTA = "hrq.hnc.x-k8s.io"
HNC_TREE_SUFFIX = ".tree.hnc.x-k8s.io/depth"


def project_namespace(organization: str, project: str) -> str:
    return f"{organization}-{project}"
