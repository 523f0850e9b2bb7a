"""Fleets, cluster objects and git repositories for the reports' tests."""

import functools
import os
import subprocess
from unittest import mock

from kubedc_quota.quota.manifests import hnc_quota_key, hrq_key, limit_range_key
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.reconcile.live import Live
from kubedc_quota.reconcile.status import status_of
from kubedc_quota.reports import terminal
from kubedc_quota.reports.impact.baseline import Baseline
from kubedc_quota.reports.impact.compare import compare
from kubedc_quota.reports.usage.gauges import usage_of
from kubedc_quota.run.fleet import entitle_fleet
from kubedc_quota.sources.roster import Roster
from tests.support import NOW, catalogue_with, settings_with


def fleet_of(organizations, changes=None, *, live=False, **settings):
    """An organization is given as a plan's id, or as an Organization's fields. `live` treats them as annotations."""
    settings |= {"organizations": "cluster"} if live else {}
    roster = Roster()
    for name, entry in organizations.items():
        fields = {"plan": entry} if isinstance(entry, str) else entry
        roster.places[name] = ("organizations.yaml", 0)
        roster.organizations[name] = Organization(
            name, **{**fields, "subscription": State(fields.get("subscription", "active"))}
        )
    return entitle_fleet(
        settings_with(**settings), catalogue_with(changes) if changes else _default_catalogue(), roster, NOW
    )


@functools.cache
def _default_catalogue():
    return catalogue_with()


def impact_of(before, after):
    return compare("prod", Baseline("main", "0" * 40, before.settings, before), after)


def quantities(values):
    return {key: Quantity.parse(value) for key, value in values.items()}


def hrq(hard, used=None):
    """Without `used`, the HRQ has no status, as when HNC runs without --enable-hrq."""
    return {"metadata": {}, "spec": {"hard": hard}, "status": {} if used is None else {"hard": hard, "used": used}}


def usage_under(name, entitlement, quota, public_ips):
    """The usage of an organization with no project. Its other objects exist, so only the HRQ's status can be amiss."""
    objects = {hrq_key(name): quota, hnc_quota_key(name): quota, limit_range_key(name): {"metadata": {}}}
    status = status_of(name, entitlement, Live({name}, objects if quota else {}), settings_with(), NOW)
    return usage_of(name, entitlement, quota, public_ips, status)


def shown(blocks, capsys, columns=200):
    """The lines that a terminal report prints, with each run of spaces reduced to one space."""
    with mock.patch.dict(os.environ, COLUMNS=str(columns)):
        terminal.show(blocks)
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def git(folder, *arguments):
    author = {f"GIT_{role}_{key}": "test@example.com" for role in ("AUTHOR", "COMMITTER") for key in ("NAME", "EMAIL")}
    environment = {**os.environ, **author, "GIT_CONFIG_GLOBAL": os.devnull}
    return subprocess.run(
        ["git", *arguments], cwd=folder, env=environment, check=True, capture_output=True, text=True
    ).stdout.strip()


def commit(folder):
    """Commits everything in the folder, after making it a repository if it is not one."""
    git(folder, "init", "--quiet")
    git(folder, "add", "--all")
    git(folder, "commit", "--quiet", "--allow-empty", "--message", "A change")
    return git(folder, "rev-parse", "HEAD")
