"""The Pulumi components. In the wheel, this package is `kubedc_quota.components`."""

from .organization import OrganizationQuota
from .stack import register

__all__ = ["OrganizationQuota", "register"]
