"""For another Pulumi program: the catalogue, and a fleet of one organization from arguments in place of a file."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import pulumi

from kubedc_quota.cluster.inventory import read_inventory_of
from kubedc_quota.errors import InvalidInputError, Problem, QuotaError, RefusedError
from kubedc_quota.history.historian import Historian
from kubedc_quota.program import plan_run
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.fields import parse_time
from kubedc_quota.quota.settings import LIVE, Settings, Shard
from kubedc_quota.run.fleet import Fleet, connect, entitle_fleet
from kubedc_quota.run.plan import Plan
from kubedc_quota.run.run import reconcile_inventory
from kubedc_quota.sources.catalogue import CatalogueSource, read_catalogue
from kubedc_quota.sources.document import Document
from kubedc_quota.sources.organizations import read_listing
from kubedc_quota.sources.validation import validate


class ProgramError(QuotaError, pulumi.RunError):
    """Pulumi shows its message with no traceback."""


def load_catalogue(
    path: str | PathLike[str], *, allow_zero_overhead: bool = False, overlays: Sequence[str | PathLike[str]] = ()
) -> Catalogue:
    """Read and check a plans.yaml, the ConfigMap's manifest, or a folder that holds one of them."""
    with as_program_error():
        settings = _settings("", {"allowZeroOverhead": allow_zero_overhead})
        return read_catalogue(Path(path), settings, list(map(Path, overlays))).catalogue


def fleet_of_one(
    name: str,
    entry: Mapping[str, Any],
    catalogue: Catalogue | None,
    values: Mapping[str, object],
    now: datetime | str | None,
) -> Fleet:
    """`entry` is checked as one in the organizations file is, and `values` as a stack's settings are."""
    source = "OrganizationQuota"
    with as_program_error():
        if not isinstance(catalogue, Catalogue):
            raise InvalidInputError([Problem(source, 0, "catalogue", 'must come from load_catalogue("plans").')])
        try:
            moment = datetime.now(UTC) if now is None else parse_time(str(_plain(now)))
        except ValueError as error:
            raise InvalidInputError([Problem(source, 0, "now", str(error))]) from None
        # It publishes no catalogue, and its one entry is no annotation.
        settings = _settings(source, values).model_copy(
            update={"plans": LIVE, "organizations": "none", "shard": Shard()}
        )
        plans = CatalogueSource(catalogue, "", ())
        roster = read_listing(Document(source, {"organizations": {name: _plain(entry)}}), plans.offers, settings)
        return entitle_fleet(settings, plans, roster, moment)


def plan_one(fleet: Fleet, *, may_be_new: bool, has_own_clock: bool) -> Plan:
    """With `may_be_new`, a namespace that is missing is one that the same program has yet to make."""
    (name,) = fleet.entitlements
    with as_program_error():
        cluster, projects = connect(fleet.settings), fleet.projects_of(name)
        if not has_own_clock:
            fleet = entitle_fleet(fleet.settings, fleet.source, fleet.roster, cluster.now())
        historian = Historian.open(cluster, fleet.settings) if fleet.settings.history else None
        inventory = read_inventory_of(cluster, fleet.settings, {name: projects})
        needed = [name, *(names.project_namespace(name, each) for each in projects)]
        coming = [each for each in needed if may_be_new and not inventory.namespaces.lineage(each)]
        for each in coming:
            inventory.namespaces.add({"metadata": {"name": each, "labels": {name + names.HNC_TREE_SUFFIX: "1"}}})
        try:
            run = replace(reconcile_inventory(fleet, cluster, inventory, {name}), historian=historian)
            return plan_run(run, read_only=bool(coming))
        except RefusedError as error:
            raise QuotaError(
                "\n- ".join([f"OrganizationQuota {name} is refused, and stays as it is.", *error.reasons])
            ) from None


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
def as_program_error() -> Iterator[None]:
    try:
        yield
    except QuotaError as error:
        raise ProgramError(str(error)) from None
