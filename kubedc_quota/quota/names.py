"""Names that live in clusters. Stored objects carry them, so none may ever change."""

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
"""The ConfigMap in the platform's namespace that all writers share: the brake's count, and whose cluster it is."""

BILLING = "billing.kube-dc.com/"

# Labels on our objects. The last two are also annotations on an Organization.
OWNER = BILLING + "owner"
ORGANIZATION = BILLING + "organization"
PLAN_ID = BILLING + "plan-id"
SUBSCRIPTION = BILLING + "subscription"

# Annotations on an Organization. The first two are also on its HRQ, where they say what the limits include.
ADDONS = BILLING + "addons"
GRANTS = BILLING + "grants"
ENDS_AT = BILLING + "ends-at"
HOLD = BILLING + "hold"
PRICE = BILLING + "price"
OVERRIDES = BILLING + "overrides"
NEXT = BILLING + "next"
LABELS = BILLING + "labels"
PROVIDER_IDS = (BILLING + "stripe-subscription-id", BILLING + "whmcs-service-id")
"""With one of these, a payment provider sets the plan."""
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
"""A label on a stopped ReplicaSet or Job, since a cluster has too many of those to look through."""
PLATFORM_CLAIMS = ("db-backups", "managed-k8s-backups")
"""Kube-DC's own bucket claims in tenants' namespaces."""

# Annotations on our objects that hold limits.
KEPT_LIMITS = BILLING + "kept-limits"
ADDED_KEYS = BILLING + "added-keys"
"""Says that a key which someone adds is removed. An object without it keeps those that it has."""

# Annotations on an HRQ, for what no entry says.
SPENT_DATES = BILLING + "spent-dates"
SUSPENDED_SINCE = BILLING + "suspended-since"
FORMER_S3_USER = BILLING + "former-s3-user"
"""The S3 user of this name is an earlier customer's."""
KEPT_S3 = BILLING + "kept-object-storage"
"""The S3 limit that it keeps while its plan has no `objectStorage`."""
EXACT_NOTES = (KEPT_S3, KEPT_LIMITS, SPENT_DATES, SUSPENDED_SINCE, FORMER_S3_USER)
"""The notes that are drift when they are missing too."""

# Annotations that a lapse patches onto our objects. No manifest has them, so no apply removes them.
SAVED_COPY = "saved." + BILLING
"""The prefix of an HRQ's copies of what each stop saved."""
BLOCKED_BUCKETS = BILLING + "blocked-buckets"
"""On an S3 user: buckets of its organization's claims may be blocked at the gateway."""

# Annotations on our objects. A new time in one makes Pulumi's provider write the object, whatever its state holds.
CHANGED_AT = BILLING + "changed-at"
CREATED_AT = BILLING + "created-at"

# Written by our neighbours.
AUTO_MANAGED = BILLING + "auto-managed"
HNC_INHERITED_FROM = "hnc.x-k8s.io/inherited-from"
HNC_SUBNAMESPACE_OF = "hnc.x-k8s.io/subnamespace-of"
HNC_QUOTA = "hrq.hnc.x-k8s.io"
HNC_TREE_SUFFIX = ".tree.hnc.x-k8s.io/depth"


def project_namespace(organization: str, project: str) -> str:
    return f"{organization}-{project}"
