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

_BILLING = "billing.kube-dc.com/"

# Labels on our objects. The last two are also annotations on an Organization.
OWNER = _BILLING + "owner"
ORGANIZATION = _BILLING + "organization"
PLAN_ID = _BILLING + "plan-id"
SUBSCRIPTION = _BILLING + "subscription"

# Annotations on an Organization. The first two are also on its HRQ, where they say what the limits include.
ADDONS = _BILLING + "addons"
GRANTS = _BILLING + "grants"
ENDS_AT = _BILLING + "ends-at"
HOLD = _BILLING + "hold"
PLAN_NAME = _BILLING + "plan-name"
SUSPENDED_AT = _BILLING + "suspended-at"

# Annotations on a stopped workload.
SAVED_REPLICAS = _BILLING + "saved-replicas"
SAVED_WHEN_SCALED = _BILLING + "saved-when-scaled"
SAVED_SUSPEND = _BILLING + "saved-suspend"
SAVED_RUN_STRATEGY = _BILLING + "saved-run-strategy"
SAVED_RUNNING = _BILLING + "saved-running"
SAVED_BUCKET_LIMITS = _BILLING + "saved-bucket-limits"
STOPPED_AGAIN = _BILLING + "stopped-again"
WOKEN = _BILLING + "woken"

# An annotation on an HRQ or S3 user that was taken over.
KEPT_LIMITS = _BILLING + "kept-limits"

# Written by our neighbours.
AUTO_MANAGED = _BILLING + "auto-managed"
HNC_INHERITED_FROM = "hnc.x-k8s.io/inherited-from"
HNC_SUBNAMESPACE_OF = "hnc.x-k8s.io/subnamespace-of"
HNC_QUOTA = "hrq.hnc.x-k8s.io"
HNC_TREE_SUFFIX = ".tree.hnc.x-k8s.io/depth"


def project_namespace(organization: str, project: str) -> str:
    return f"{organization}-{project}"
