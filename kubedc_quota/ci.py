"""What the scripts in a project's `.github/scripts` import. Projects keep their copies, so these names must stay."""

from pathlib import Path

from kubedc_quota.errors import CannotRunError, QuotaError
from kubedc_quota.quota.settings import Settings
from kubedc_quota.reports.impact.markdown import marker as comment_marker
from kubedc_quota.sources.project import find_project
from kubedc_quota.sources.stack import stack_from_project

__all__ = ["QuotaError", "Settings", "comment_marker", "stack_names", "stack_settings"]


def stack_names() -> list[str]:
    """The stacks that have a file, in the project that the current folder belongs to."""
    project = find_project(Path.cwd())
    if not project:
        raise CannotRunError("There is no Pulumi.yaml here or above. Run this in the project.")
    return project.stack_names()


def stack_settings(name: str) -> Settings:
    return stack_from_project(name, Path.cwd()).settings
