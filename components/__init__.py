"""The Pulumi components. The wheel carries them as `kubedc_quota.components`."""

from .organization import OrganizationQuota
from .stack import register

__all__ = ["OrganizationQuota", "register"]
