"""Adds the grants in an Organization's annotation to its entry in a file.

This lets the person on call lend capacity at once, without waiting for a commit.
"""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime

from kubedc_quota.errors import Problem
from kubedc_quota.quota import names
from kubedc_quota.quota.catalogue import Catalogue
from kubedc_quota.quota.entitlement import entitle
from kubedc_quota.quota.fields import format_time
from kubedc_quota.quota.grants import running
from kubedc_quota.quota.kinds import Manifest, annotations_of
from kubedc_quota.quota.settings import LIVE, Policy
from kubedc_quota.sources.annotations import parse_grants
from kubedc_quota.sources.roster import Roster


def lend(roster: Roster, objects: Iterable[Manifest], catalogue: Catalogue, policy: Policy, now: datetime) -> None:
    """Adds the annotated grants that have an end date to the roster.

    Each grant gets a warning, because no commit shows it. An invalid annotation is ignored, and fails no run.
    """
    for manifest in objects:
        name = manifest["metadata"]["name"]
        text = annotations_of(manifest).get(names.GRANTS)
        entry = roster.organizations.get(name)
        if not (text and entry and manifest["metadata"].get("namespace") == name):
            continue
        try:
            # After a commit or an export, the file has the same grant. It must count only once.
            listed = [grant.terms() for grant in entry.grants]
            grants = [grant for grant in parse_grants(text) if grant.terms() not in listed]
            lent = [grant for grant in grants if grant.until]
            entry = replace(entry, grants=(*entry.grants, *lent))
            entitle(entry, catalogue, policy, now)  # This raises if the grants give limits that cannot work.
        except ValueError as error:
            notes = [f"{error} It is ignored."]
        else:
            roster.organizations[name] = entry
            if running(lent, now):
                roster.lent.add(name)
            notes = [f"lends {grant} until {format_time(grant.until or now)}." for grant in running(lent, now)]
            notes += [f"{grant} has no until, so it is ignored. Give it one." for grant in grants if not grant.until]
        roster.warnings += [Problem(LIVE, 0, name, f"{names.GRANTS}: {note}") for note in notes]
