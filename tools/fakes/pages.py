"""The one page that a stand-in shows a browser: a question, and a button for each answer."""

from collections.abc import Mapping
from urllib.parse import parse_qsl

from fastapi import Request, Response
from fastapi.responses import HTMLResponse

from kubedc_quota.web.templates import render_template


def stand_in_page(service: str, title: str, text: str, buttons: Mapping[str, str]) -> Response:
    """Each button posts its key to the page's own address."""
    return HTMLResponse(
        render_template(__package__, "stand_in.html", service=service, title=title, text=text, buttons=buttons)
    )


async def choice(request: Request) -> str:
    return dict(parse_qsl((await request.body()).decode()))["choice"]
