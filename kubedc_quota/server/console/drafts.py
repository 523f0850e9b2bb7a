"""Keeps an unsaved form of a project's quota in a cookie, so that the typing survives a new sign-in."""

import re
from collections.abc import Mapping
from urllib.parse import parse_qsl, quote, unquote, urlencode

from fastapi import Request, Response

from kubedc_quota.server.console.browser import ROOT, cookie, set_cookie
from kubedc_quota.server.console.visits import Visit
from kubedc_quota.server.project_quotas import PROJECT_PATTERN

_COOKIE = "draft"


def keep(request: Request, response: Response) -> None:
    """The request's state has a form only if it came from our own origin, so another site cannot plant a draft."""
    form = getattr(request.state, "form", {})
    if form and (found := re.fullmatch(rf"{ROOT}/projects/([a-z0-9-]+)", request.url.path)):
        fields = {key: text for key, text in form.items() if key != "token"}
        set_cookie(request, response, _COOKIE, f"{found[1]}.{quote(urlencode(fields), safe='')}")


def kept(visit: Visit) -> dict[str, Mapping[str, str]]:
    """Maps the draft's project to its form. A draft that was typed for another organization is ignored."""
    project, _, fields = cookie(visit.request, _COOKIE).partition(".")
    form = dict(parse_qsl(unquote(fields)))
    is_own = re.fullmatch(PROJECT_PATTERN, project) and form.get("organization") == visit.name
    return {project: form} if is_own and visit.caller.is_admin else {}


def forget(request: Request, response: Response) -> Response:
    if cookie(request, _COOKIE):
        set_cookie(request, response, _COOKIE, "")
    return response
