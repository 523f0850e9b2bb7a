"""For another Pulumi program: the catalogue, and one organization's objects from arguments in place of a file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import pulumi

from kubedc_quota.errors import InvalidInputError, Problem, QuotaError
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import TooLargeError, entitle
from kubedc_quota.quota.kinds import Manifest
from kubedc_quota.quota.manifests import organization_manifests
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.catalogue import Offers, read_catalogue
from kubedc_quota.sources.document import Document
from kubedc_quota.sources.organizations import read_listing
from kubedc_quota.sources.validation import validate


class ProgramError(QuotaError, pulumi.RunError):
    """Pulumi shows its message with no traceback."""


def load_catalogue(path: str | PathLike[str], *, allow_zero_overhead: bool = False) -> Catalogue:
    """Read and check a plans.yaml, the ConfigMap's manifest, or a folder that holds one of them."""
    with _as_program_error():
        return read_catalogue(Path(path), _settings("", {"allowZeroOverhead": allow_zero_overhead})).catalogue


def manifests_of(
    name: str, entry: Mapping[str, Any], catalogue: Catalogue | None, values: Mapping[str, object] | None
) -> list[Manifest]:
    """`entry` is checked as one in the organizations file is, and `values` as a stack's settings are."""
    source = "OrganizationQuota"
    with _as_program_error():
        if not isinstance(catalogue, Catalogue):
            raise InvalidInputError([Problem(source, 0, "catalogue", 'must come from load_catalogue("plans").')])
        settings = _settings(source, values or {})
        offers = Offers(frozenset(catalogue.plans), frozenset(catalogue.addons))
        roster = read_listing(Document(source, {"organizations": {name: _plain(entry)}}), offers, settings)
        try:
            entitlement = entitle(roster.organizations[name], catalogue, settings, datetime.now(UTC))
        except TooLargeError as error:
            raise InvalidInputError([roster.problem(name, str(error))]) from None
    for problem in roster.warnings:
        pulumi.log.warn(str(problem))
    for warning in entitlement.warnings:
        pulumi.log.warn(f"{name} {warning}")
    return organization_manifests(entitlement, settings)


def _settings(source: str, values: Mapping[str, object]) -> Settings:
    problems: list[Problem] = []
    if settings := validate(Settings, {"organizations": "none", **_plain(values)}, Document(source, None), problems):
        return settings
    raise InvalidInputError(problems)


def _plain(value: Any) -> Any:
    if isinstance(value, pulumi.Output):
        raise ProgramError("OrganizationQuota computes its limits at once, so it takes plain values and no Output.")
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return {str(key): _plain(each) for key, each in value.items()} if isinstance(value, Mapping) else value


@contextmanager
def _as_program_error() -> Iterator[None]:
    try:
        yield
    except QuotaError as error:
        raise ProgramError(str(error)) from None
