"""A project's own quota."""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Path, Response

from kubedc_quota.errors import CannotRunError
from kubedc_quota.history.store import digest_of
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quantity import GI, MI, Quantity
from kubedc_quota.quota.quota_keys import parse_limit
from kubedc_quota.reports.wording import UNKNOWN, UNLIMITED, amount
from kubedc_quota.server.console.browser import Form
from kubedc_quota.server.console.visits import Change, Member, Visit
from kubedc_quota.server.console.wording import apart, label
from kubedc_quota.server.error_handlers import explain
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.project_quotas import PROJECT_PATTERN, ProjectQuotas, version_of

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
_NOT_LIMITS = ("token", "shown", "confirmed")


class Field(NamedTuple):
    key: str
    label: str
    value: str
    example: str | None
    used: str
    whole: str
    left: str
    error: str | None


class Trouble(NamedTuple):
    title: str
    text: str
    status: int
    details: Sequence[str] = ()
    errors: Mapping[str, str] = {}
    """By key."""
    confirms: str = ""
    """With this, saving the same values again goes through."""


@router.get("/projects/{project}")
def show(visit: Member, project: Project) -> Response:
    quotas = visit.services.projects.read(visit.account(), project)
    return _form(visit, project, quotas, _as_typed(quotas), version_of(quotas.project_quota))


@router.post("/projects/{project}")
def set_quota(visit: Change, project: Project, form: Form) -> Response:
    """Whatever goes wrong, the form comes back with what was typed."""
    typed = {key: text.strip() for key, text in form.items() if key not in _NOT_LIMITS and text.strip()}
    projects, quotas, shown = visit.services.projects, None, form.get("shown")
    try:
        quotas = projects.read(account := visit.account(), project)
        version = version_of(quotas.project_quota)
        if shown not in (None, version) and typed != _as_typed(quotas):
            return _form(visit, project, quotas, typed, version, _edited_meanwhile(quotas))
        if trouble := _objection(typed, quotas, form.get("confirmed", "")):
            return _form(visit, project, quotas, typed, shown, trouble)
        if not typed:
            return remove_quota(visit, project, form)
        projects.set_quota(account, project, typed, version)
    except (ApiError, CannotRunError) as failure:
        if (error := explain(visit.request, failure)).code is ErrorCode.NOT_FOUND:
            raise
        return _form(visit, project, quotas, typed, shown, Trouble("That was not saved", str(error), error.code.status))
    return visit.done(f"The quota of {project} is set.")


@router.post("/projects/{project}/remove")
def remove_quota(visit: Change, project: Project, form: Form) -> Response:
    account, projects = visit.account(), visit.services.projects
    quotas = projects.read(account, project)
    version = version_of(quotas.project_quota)
    if quotas.project_quota and form.get("shown") not in (None, version):
        return _form(visit, project, quotas, _as_typed(quotas), version, _edited_meanwhile(quotas))
    projects.remove_quota(account, project, version)
    return visit.done(f"{project} has no quota of its own now.")


def _edited_meanwhile(quotas: ProjectQuotas) -> Trouble:
    found = [f"{label(key)}: {text}" for key, text in _as_typed(quotas).items()] or ["No quota of its own"]
    text = "That is what the project has now. Your change was not made. To replace theirs, make it again."
    return Trouble("Someone else has changed this quota", text, 409, found)


def _objection(typed: Mapping[str, str], quotas: ProjectQuotas, confirmed: str) -> Trouble | None:
    limits, errors = {}, {}
    for key, text in typed.items():
        try:
            limits[key] = parse_limit(key, text)
        except ValueError as error:
            errors[key] = str(error)
    for resource in ("cpu", "memory"):
        request, burst = (limits.get(f"{side}.{resource}") for side in ("requests", "limits"))
        if request and burst and burst < request:
            errors[f"limits.{resource}"] = (
                f"A burst cannot be less than the {typed[f'requests.{resource}']} that is reserved."
            )
    if errors:
        return Trouble("Nothing was saved", "Correct the fields that are marked.", 422, errors=errors)
    if (doubts := list(_doubts(limits, quotas))) and confirmed != (digest := digest_of(typed)):
        return Trouble(
            "Do you mean this?",
            "Nothing is saved yet. Change it, or save it anyway.",
            409,
            doubts,
            confirms=digest,
        )
    return None


def _doubts(limits: Mapping[str, Quantity], quotas: ProjectQuotas) -> Iterator[str]:
    """Only of what changes."""
    before, used = quantities_at(quotas.project_quota, "spec", "hard"), _used(quotas)
    whole = quantities_at(quotas.organization_quota, "spec", "hard")
    for key, limit in ((key, limit) for key, limit in limits.items() if before.get(key) != limit):
        if not limit.value:
            yield f"{label(key)}: with 0, nothing that needs any can start in this project."
        elif key in used and limit < used[key]:
            yield "{}: {} is below the {} that it uses, so nothing new can start or restart.".format(
                label(key), *apart(limit, used[key])
            )
        elif key in whole and limit > whole[key]:
            yield "{}: {} is above the {} that your organization has, so it limits nothing.".format(
                label(key), *apart(limit, whole[key])
            )


def _used(quotas: ProjectQuotas) -> dict[str, Quantity]:
    return quantities_at(quotas.inherited_quota, "status", "used") | quantities_at(
        quotas.project_quota, "status", "used"
    )


def _as_typed(quotas: ProjectQuotas) -> dict[str, str]:
    return {key: _spelt(key, each) for key, each in quantities_at(quotas.project_quota, "spec", "hard").items()}


def _spelt(key: str, quantity: Quantity) -> str:
    """The shortest that means the same. Kubernetes stores 13.3Gi as 14280766259."""
    spellings = [str(quantity)]
    if key.endswith(("memory", "storage")):
        for suffix, unit in (("Ti", 1024 * GI), ("Gi", GI), ("Mi", MI)):
            rounded = round(Decimal(int(quantity.value)) / unit, 3)
            spellings += (
                [f"{rounded.normalize():f}{suffix}"] if rounded >= 1 and int(rounded * unit) == quantity.value else []
            )
    return min(spellings, key=len)


def _form(
    visit: Visit,
    project: str,
    quotas: ProjectQuotas | None,
    values: Mapping[str, str],
    shown: str | None,
    trouble: Trouble | None = None,
) -> Response:
    """`quotas` is None in an outage. Keys that the API has set get a field too, or saving would drop them."""
    hrq, used = quotas.organization_quota if quotas else None, _used(quotas) if quotas else {}
    whole, taken = quantities_at(hrq, "spec", "hard"), quantities_at(hrq, "status", "used")

    def field(key: str) -> Field:
        left = UNKNOWN if key in whole or not quotas else UNLIMITED
        if key in whole and key in taken:
            left = amount(Quantity.of(max(whole[key].value - taken[key].value, Fraction(0)), binary=whole[key].binary))
        figures = amount(used.get(key)), amount(whole.get(key), ""), left
        return Field(
            key, label(key), values.get(key, ""), _EXAMPLES.get(key), *figures, trouble and trouble.errors.get(key)
        )

    return visit.page(
        "project.html",
        trouble.status if trouble else 200,
        project=project,
        is_declared=bool(quotas and quotas.declared),
        has_quota=bool(quotas and quotas.project_quota),
        fields=list(map(field, {**_EXAMPLES, **(_as_typed(quotas) if quotas else {}), **values})),
        shown=shown,
        trouble=trouble,
    )
