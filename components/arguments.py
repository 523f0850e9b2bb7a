"""Turns the arguments of `OrganizationQuota` into a fleet of one organization, and plans that fleet.

So the arguments get the same checks as an entry in the organizations file.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import pulumi

from kubedc_quota.cluster.inventory import read_inventory_of
from kubedc_quota.cluster.queries import unless_hidden
from kubedc_quota.errors import InvalidInputError, Problem, RefusedError
from kubedc_quota.history.historian import Historian
from kubedc_quota.program import ProgramError, announce, as_program_error, mode_of_this_run, settings_from
from kubedc_quota.quota import names
from kubedc_quota.quota.admission import PROTECTION_KEYS
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.fields import parse_time
from kubedc_quota.quota.settings import LIVE, Shard
from kubedc_quota.reconcile.shared import SHARED
from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.fleet import Fleet, connect, entitle_fleet, reread
from kubedc_quota.run.mode import Mode
from kubedc_quota.run.planner import plan
from kubedc_quota.sources.catalogue import CatalogueSource
from kubedc_quota.sources.document import Document
from kubedc_quota.sources.organizations import read_listing

_SOURCE = "OrganizationQuota"


def fleet_of_one(
    name: str, entry: Mapping[str, Any], catalogue: object, values: Mapping[str, object], now: datetime | str | None
) -> Fleet:
    with as_program_error():
        if not isinstance(catalogue, Catalogue):
            raise InvalidInputError([Problem(_SOURCE, 0, "catalogue", 'must come from load_catalogue("plans").')])
        try:
            moment = datetime.now(UTC) if now is None else parse_time(str(_plain(now)))
        except ValueError as error:
            raise InvalidInputError([Problem(_SOURCE, 0, "now", str(error))]) from None
        # The component publishes no catalogue, renders no files, and reads no Organization's annotations.
        alone = {"plans": LIVE, "organizations": "none", "shard": Shard(), "render_to": "", "live_grants": False}
        settings = settings_from(_SOURCE, _plain(values)).model_copy(update=alone)
        plans = CatalogueSource(catalogue, "", ())
        roster = read_listing(Document(_SOURCE, {"organizations": {name: _plain(entry)}}), plans.offers, settings)
        return entitle_fleet(settings, plans, roster, moment)


def plan_one(fleet: Fleet, *, may_be_new: bool, has_own_clock: bool, protects: bool) -> ChangeSet:
    """With `may_be_new`, a missing namespace is assumed to be one that the same program has yet to create.

    With `protects`, the plan also has the admission policy that keeps tenants from editing quotas.
    """
    (name,) = fleet.entitlements
    with as_program_error():
        cluster = connect(fleet.settings)
        projects = fleet.projects_of(name)
        if not has_own_clock:
            fleet = reread(fleet, cluster, cluster.now())
        historian = Historian.open(cluster, fleet.settings) if fleet.settings.history else None
        inventory = read_inventory_of(cluster, fleet.settings, {name: projects})
        needed = [name, *(names.project_namespace(name, project) for project in projects)]
        coming = [namespace for namespace in needed if may_be_new and not inventory.namespaces.lineage(namespace)]
        for namespace in coming:
            inventory.namespaces.add({"metadata": {"name": namespace, "labels": {name + names.HNC_TREE_SUFFIX: "1"}}})
        if protects:
            for key in PROTECTION_KEYS:
                if found := unless_hidden(partial(cluster.get, key)):
                    inventory.add(key.kind, found)
        try:
            # A dry run of a write would fail in a namespace that does not exist yet.
            mode = Mode.READ_ONLY if coming else mode_of_this_run()
            change_set = plan(fleet, cluster, mode, [SHARED, name] if protects else [name], inventory=inventory)
            announce(change_set)
        except RefusedError as error:
            headline = f"OrganizationQuota {name} is refused, and stays as it is."
            raise ProgramError("\n- ".join([headline, *error.reasons])) from None
        return replace(change_set, historian=historian)


def _plain(value: Any) -> Any:
    if isinstance(value, pulumi.Output):
        raise ProgramError("OrganizationQuota computes its limits at once, so it takes plain values and no Output.")
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return {str(key): _plain(item) for key, item in value.items()} if isinstance(value, Mapping) else value
