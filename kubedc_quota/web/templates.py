"""Renders Jinja2 templates. Every value is escaped, and a name that a template misspells is an error."""

import base64
import hashlib
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jinja2 import Environment


def render_template(package: str, name: str, /, **values: object) -> str:
    """Looks for a template in `package` first, and then in `kubedc_quota.web`."""
    return _environment(package).get_template(name).render(values)


@cache
def asset(package: str, name: str) -> str:
    """Returns a file's raw text. Unlike `include`, this does not read a stylesheet's braces as template syntax."""
    environment = _environment(package)
    return environment.loader.get_source(environment, name)[0] if environment.loader else ""


@cache
def _environment(package: str) -> "Environment":
    # Jinja2 is imported here, so that a command that prints text or JSON does not wait for the import.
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
