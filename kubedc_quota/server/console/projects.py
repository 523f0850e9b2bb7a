"""The form for a project's own quota. It keeps the typing through any failure, and undoes no colleague's change."""

import logging
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Path, Response

from kubedc_quota.errors import CannotRunError
from kubedc_quota.history.store import digest_of
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.quota_keys import HNC_NEEDS, parse_limit
from kubedc_quota.reports.wording import UNKNOWN, UNLIMITED
from kubedc_quota.server.console import drafts
from kubedc_quota.server.console.alerts import Alert
from kubedc_quota.server.console.browser import Form, shown_in
from kubedc_quota.server.console.failures import failure_words
from kubedc_quota.server.console.visits import Change, Member, Visit
from kubedc_quota.server.error_handlers import explain
from kubedc_quota.server.errors import MADE, ApiError, ErrorCode
from kubedc_quota.server.project_quotas import PROJECT_PATTERN, ProjectQuotas, version_of
from kubedc_quota.server.wording import amount, apart, is_size, label, remaining

log = logging.getLogger(__name__)
router = APIRouter()

Project = Annotated[str, Path(pattern=PROJECT_PATTERN)]
Values = Mapping[str, str]
"""The text of each field that is not empty, by its key."""

_USUAL = ("requests.cpu", "requests.memory", "requests.storage", "pods", "limits.cpu", "limits.memory")
_NOT_LIMITS = ("token", "shown", "confirmed", "organization")


class NotSaved(NamedTuple):
    """Why the form comes back unsaved."""

    alert: Alert
    status: int
    errors: Mapping[str, str] = {}
    changed: Mapping[str, str] = {}
    """What someone else has done to each field."""
    confirms: str = ""
    """A digest of the doubtful values. A form that sends it back with the same values is saved."""


@router.get("/projects/{project}")
def show(visit: Member, project: Project) -> Response:
    quotas = visit.services.projects.read(visit.account(), project)
    if not (draft := drafts.kept(visit).get(project)):
        return _form(visit, project, quotas, quotas.as_typed, quotas.as_typed)
    values, changed = _merged(_typed(draft), shown_in(draft), quotas)
    kept = NotSaved(Alert("high", "This is not saved yet", "What you typed was kept. Check it, and save it."), 200)
    return _form(visit, project, quotas, values, quotas.as_typed, _edited_meanwhile(changed) if changed else kept)


@router.post("/projects/{project}")
def set_quota(visit: Change, project: Project, form: Form) -> Response:
    typed, shown = _typed(form), shown_in(form)
    quotas = None
    try:
        account = visit.account()
        quotas = visit.services.projects.read(account, project)
        values, changed = _merged(typed, shown, quotas)
        if changed and typed != quotas.as_typed:
            return _form(visit, project, quotas, values, quotas.as_typed, _edited_meanwhile(changed))
        if not_saved := _objection(typed, quotas, form.get("confirmed", "")):
            return _form(visit, project, quotas, typed, shown, not_saved)
        if not typed:
            return remove_quota(visit, project, form)
        visit.services.projects.set_quota(account, project, typed, version_of(quotas.project_quota))
    except (ApiError, CannotRunError) as failure:
        error = explain(visit.request, failure)
        if error.code is ErrorCode.NOT_FOUND:
            raise
        title, text = failure_words(error, is_change=False)
        if error.code is ErrorCode.INVALID_REQUEST:
            # Our own checks have passed, so these are the API server's words, which name quota keys and objects.
            log.warning("The quota of %s in %s was refused: %s", project, visit.name, error)
            text = "These limits are not allowed here. Ask your provider which are."
        alert = Alert("full", title if MADE in (error.details or {}) else "That was not saved", text)
        return _form(visit, project, quotas, typed, shown, NotSaved(alert, error.code.status))
    return visit.done(f"The quota of {project} is set.")


@router.post("/projects/{project}/remove")
def remove_quota(visit: Change, project: Project, form: Form) -> Response:
    account, projects = visit.account(), visit.services.projects
    quotas = projects.read(account, project)
    _, changed = _merged({}, shown_in(form), quotas)
    if quotas.project_quota and changed:
        return _form(visit, project, quotas, quotas.as_typed, quotas.as_typed, _edited_meanwhile(changed))
    projects.remove_quota(account, project, version_of(quotas.project_quota))
    return visit.done(f"{project} has no quota of its own now.")


def _typed(form: Values) -> Values:
    return {key: text.strip() for key, text in form.items() if key not in _NOT_LIMITS and text.strip()}


def _merged(typed: Values, shown: Values | None, quotas: ProjectQuotas) -> tuple[Values, Values]:
    """Gives each untouched field its saved value. Also returns, in words, what was saved since the page was shown."""
    saved = quotas.as_typed
    shown = saved if shown is None else shown
    keys = {**saved, **shown, **typed}
    values = {key: (saved if typed.get(key) == shown.get(key) else typed).get(key, "") for key in keys}
    changed = {
        key: f"was {shown.get(key, 'not limited')}, and is now {saved.get(key, 'not limited')}"
        for key in keys
        if shown.get(key) != saved.get(key)
    }
    return values, changed


def _edited_meanwhile(changed: Values) -> NotSaved:
    text = "Nothing was saved. The fields that you changed have what you typed, and the others have the new values."
    details = [f"{label(key)} {change}." for key, change in changed.items()]
    return NotSaved(Alert("full", "Someone else has changed this quota", text, (), details), 409, changed=changed)


def _objection(typed: Values, quotas: ProjectQuotas, confirmed: str) -> NotSaved | None:
    limits = {}
    errors = {key: "A project cannot have this limit. Leave it empty." for key in typed if key in HNC_NEEDS}
    for key, text in typed.items():
        try:
            limits[key] = parse_limit(key, text)
        except ValueError:
            size = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([MGT])i?B?)?", text, re.IGNORECASE) if is_size(key) else None
            meant = f'Did you mean "{size[1]}{(size[2] or "G").upper()}i"?' if size else f"Write {_example(key)}."
            errors[key] = f"That cannot be used here. {meant}"
    for resource in ("cpu", "memory"):
        request, burst = (limits.get(f"{side}.{resource}") for side in ("requests", "limits"))
        if request and burst and burst < request:
            errors[f"limits.{resource}"] = f"A burst cannot be less than the {typed[f'requests.{resource}']} above."
    if errors:
        return NotSaved(Alert("full", "Nothing was saved", "Correct the fields that are marked."), 422, errors)
    doubts = list(_doubts(limits, typed, quotas))
    if doubts and confirmed != digest_of(typed):
        text = "Nothing is saved yet. Change it, or save it anyway."
        return NotSaved(Alert("high", "Do you mean this?", text, (), doubts), 409, confirms=digest_of(typed))
    return None


def _example(key: str) -> str:
    if is_size(key):
        return "a size, such as 4Gi or 0.5Gi"
    return "a number, such as 2 or 0.5" if key.endswith("cpu") else "a whole number, such as 10"


def _doubts(limits: Mapping[str, Quantity], typed: Values, quotas: ProjectQuotas) -> Iterator[str]:
    """Only a changed limit is questioned. The page rounds the organization's limit, so that figure is not above it."""
    before, used = quantities_at(quotas.project_quota, "spec", "hard"), quotas.used
    whole = quantities_at(quotas.organization_quota, "spec", "hard")
    for key, limit in ((key, limit) for key, limit in limits.items() if before.get(key) != limit):
        subject = f"{label(key)}: {typed[key]} is"
        if not limit.value:
            yield f"{label(key)}: with 0, nothing that needs any can start in this project."
        elif key in used and limit < used[key]:
            yield f"{subject} below the {apart(key, limit, used[key])[1]} that it uses, so nothing new can start."
        elif key in whole and limit > whole[key] and amount(key, limit) != amount(key, whole[key]):
            yield f"{subject} above the {amount(key, whole[key])} that your organization has, so it limits nothing."


def _form(
    visit: Visit,
    project: str,
    quotas: ProjectQuotas | None,
    values: Values,
    shown: Values | None,
    not_saved: NotSaved | None = None,
) -> Response:
    """`quotas` is None in an outage. Keys that the API has set get a field too, or saving would drop them."""
    keys = dict.fromkeys([*_USUAL, *(shown or ()), *values])
    hrq = quotas.organization_quota if quotas else None
    whole, taken = quantities_at(hrq, "spec", "hard"), quantities_at(hrq, "status", "used")

    def left(key: str) -> str:
        if key in whole and key in taken:
            return f"{amount(key, remaining(whole[key], taken[key]))} of {amount(key, whole[key])}"
        return UNLIMITED if quotas and key not in whole else UNKNOWN

    response = visit.page(
        "project.html",
        not_saved.status if not_saved else 200,
        project=project,
        is_declared=bool(quotas and quotas.declared),
        has_quota=bool(quotas and quotas.project_quota),
        fields=[(key, values.get(key, ""), left(key), _example(key)) for key in keys],
        used=quotas.used if quotas else {},
        shown=shown,
        not_saved=not_saved,
    )
    return drafts.forget(visit.request, response)
