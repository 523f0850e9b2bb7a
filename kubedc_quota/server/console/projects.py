"""A project's own quota."""

from collections.abc import Mapping
from typing import Annotated

from fastapi import APIRouter, Path, Response

from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quota_keys import parse_limit
from kubedc_quota.review.wording import UNLIMITED, amount
from kubedc_quota.server.console.browser import Form
from kubedc_quota.server.console.visits import Change, Member, Visit
from kubedc_quota.server.console.wording import label
from kubedc_quota.server.project_quotas import PROJECT_PATTERN, ProjectQuotas

router = APIRouter()

Project = Annotated[str, Path(pattern=PROJECT_PATTERN)]

_EXAMPLES = {
    "requests.cpu": "2 or 500m",
    "requests.memory": "4Gi",
    "requests.storage": "20Gi",
    "pods": "10",
    "limits.cpu": "4",
    "limits.memory": "8Gi",
}


@router.get("/projects/{project}")
def show(visit: Member, project: Project) -> Response:
    quotas = visit.services.projects.read(visit.account(), project)
    return _form(visit, project, quotas, _hard(quotas), {})


@router.post("/projects/{project}")
def set_quota(visit: Change, project: Project, form: Form) -> Response:
    account, projects = visit.account(), visit.services.projects
    quotas = projects.read(account, project)
    typed = {key: text for key in {**_EXAMPLES, **_hard(quotas)} if (text := form.get(key, "").strip())}
    errors = {}
    for key, text in typed.items():
        try:
            parse_limit(key, text)
        except ValueError as error:
            errors[key] = str(error)
    if errors:
        return _form(visit, project, quotas, typed, errors)
    if not typed:
        return remove_quota(visit, project)
    projects.set_quota(account, project, typed)
    return visit.done(f"The quota of {project} is set.")


@router.post("/projects/{project}/remove")
def remove_quota(visit: Change, project: Project) -> Response:
    visit.services.projects.remove_quota(visit.account(), project)
    return visit.done(f"{project} has no quota of its own now.")


def _hard(quotas: ProjectQuotas) -> dict[str, str]:
    return dict(dig(quotas.project_quota, "spec", "hard") or {})


def _form(
    visit: Visit, project: str, quotas: ProjectQuotas, values: Mapping[str, str], errors: Mapping[str, str]
) -> Response:
    """Keys that were set through the API get a field too, or saving would drop them."""
    whole = quantities_at(quotas.organization_quota, "spec", "hard")
    fields = [
        (key, label(key), values.get(key, ""), _EXAMPLES.get(key), amount(whole.get(key), UNLIMITED), errors.get(key))
        for key in {**_EXAMPLES, **_hard(quotas)}
    ]
    return visit.page(
        "project.html", 422 if errors else 200, project=project, quotas=quotas, fields=fields, has_errors=bool(errors)
    )
