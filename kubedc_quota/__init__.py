"""Kube-DC billing plans as enforced Kubernetes quotas. docs/architecture.md lists the public names."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kubedc_quota.program import load_catalogue

__all__ = ["load_catalogue"]
__version__ = "0.4.0"


def __getattr__(name: str) -> object:
    # Imported late, because it loads Pulumi and the pydantic models, which most commands do not need at the start.
    if name == "load_catalogue":
        from kubedc_quota.program import load_catalogue

        return load_catalogue
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
