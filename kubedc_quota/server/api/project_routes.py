"""The routes with which a tenant reads, sets and removes a project's own quota."""

from typing import Annotated

from fastapi import APIRouter, Path

from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.api import views
from kubedc_quota.server.api.access import AdminOf, MemberOf
from kubedc_quota.server.api.schemas import Limits, ProjectQuota, Reply
from kubedc_quota.server.project_quotas import PROJECT_PATTERN, Projects

Project = Annotated[
    str,
    Path(pattern=PROJECT_PATTERN, examples=["dev"], description="The project's name, without the organization's name."),
]


def project_routes(accounts: Accounts, projects: Projects) -> APIRouter:
    router = APIRouter(prefix="/api/manage-organization/projects", tags=["Projects"])

    def reply(account: Account, project: str) -> Reply[ProjectQuota]:
        return Reply(data=views.project_quota(projects.read(account, project)))

    @router.get("/{project}/quota")
    def get_project_quota(name: MemberOf, project: Project) -> Reply[ProjectQuota]:
        """The organization's quota, and the project's own quota and LimitRange. The tighter of the two quotas wins."""
        return reply(accounts.get(name), project)

    @router.put("/{project}/quota")
    def set_project_quota(name: AdminOf, project: Project, limits: Limits) -> Reply[ProjectQuota]:
        """Replace the project's own quota."""
        account = accounts.get(name)
        projects.set_quota(account, project, limits.hard)
        return reply(account, project)

    @router.delete("/{project}/quota")
    def remove_project_quota(name: AdminOf, project: Project) -> Reply[ProjectQuota]:
        """Remove the project's own quota. The organization's quota is still enforced."""
        account = accounts.get(name)
        projects.remove_quota(account, project)
        return reply(account, project)

    return router
