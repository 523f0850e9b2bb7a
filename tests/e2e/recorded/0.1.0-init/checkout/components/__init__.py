"""The Pulumi components. The wheel carries them as `kubedc_quota.components`."""

from .organization import OrganizationQuota, OrganizationQuotaArgs
from .provider import kubernetes_provider
from .shared import Admission, PlanCatalogue, SharedObjectsArgs
from .stack import register

__all__ = [
    "Admission",
    "OrganizationQuota",
    "OrganizationQuotaArgs",
    "PlanCatalogue",
    "SharedObjectsArgs",
    "kubernetes_provider",
    "register",
]
