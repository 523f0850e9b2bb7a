"""Capacity that the person on call lends by annotation, to an organization that is listed in a file."""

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
    """Each gets a warning, since no commit shows it. One that cannot be honoured holds up nothing."""
    for each in objects:
        name, text = each["metadata"]["name"], annotations_of(each).get(names.GRANTS)
        if not (text and each["metadata"].get("namespace") == name and (entry := roster.organizations.get(name))):
            continue
        try:
            # One that the file has too, as after a commit or an export, counts once.
            listed = [grant.terms() for grant in entry.grants]
            grants = [grant for grant in parse_grants(text) if grant.terms() not in listed]
            lent = [grant for grant in grants if grant.until]
            entitle(entry := replace(entry, grants=(*entry.grants, *lent)), catalogue, policy, now)
        except ValueError as error:
            notes = [f"{error} It is ignored."]
        else:
            roster.organizations[name] = entry
            roster.lent |= {name} if running(lent, now) else set()
            notes = [f"lends {grant} until {format_time(grant.until or now)}." for grant in running(lent, now)]
            notes += [f"{grant} has no until, so it is ignored. Give it one." for grant in grants if not grant.until]
        roster.warnings += [Problem(LIVE, 0, name, f"{names.GRANTS}: {note}") for note in notes]
