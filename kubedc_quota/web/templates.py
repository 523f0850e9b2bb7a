"""Renders Jinja2 templates. Every value is escaped, and a name that a template misspells is an error."""

import base64
import hashlib
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jinja2 import Environment


def render_template(package: str, name: str, /, **values: object) -> str:
    """Templates are looked for in `package`, and then here."""
    return _environment(package).get_template(name).render(values)


@cache
def asset(package: str, name: str) -> str:
    """A file's text as it is. Unlike `include`, this does not read a stylesheet's braces as template syntax."""
    environment = _environment(package)
    return environment.loader.get_source(environment, name)[0] if environment.loader else ""


@cache
def _environment(package: str) -> "Environment":
    # Imported late, so that a command which prints text or JSON does not wait for it.
    from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
    from markupsafe import Markup

    loader = ChoiceLoader([PackageLoader(package, ""), PackageLoader("kubedc_quota.web", "")])
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals["asset"] = lambda name: Markup(asset(package, name))
    environment.filters["csp_hash"] = _csp_hash
    return environment


def _csp_hash(script: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}"
