"""Converts between an `Organization` and its entry in an organizations file."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from kubedc_quota.errors import InvalidInputError, Problem, quote
from kubedc_quota.quota.fields import format_number, format_time
from kubedc_quota.quota.manifests import as_strings
from kubedc_quota.quota.organization import Organization, State, Subscription
from kubedc_quota.quota.overrides import as_written
from kubedc_quota.quota.settings import Settings
from kubedc_quota.sources.catalogue import Offers
from kubedc_quota.sources.document import Document, blank_keys, parse_documents
from kubedc_quota.sources.organizations import read_listing
from kubedc_quota.sources.writing import as_block, unquoted

FIELDS = tuple(str(field.alias) for field in Subscription.model_fields.values())
STRUCTURED = ("addons", "overrides", "next", "grants", "projects", "labels")
"""The fields whose value is a mapping or a list."""


def entry_of(organization: Organization) -> dict[str, Any]:
    """The organization's entry, without the fields that are not set."""
    grants = [grant.terms() | ({"reason": grant.reason} if grant.reason else {}) for grant in organization.grants]
    entry = {
        "plan": organization.plan,
        "subscription": None if organization.subscription is State.ACTIVE else organization.subscription.value,
        "suspendedAt": organization.suspended_at and format_time(organization.suspended_at),
        "endsAt": organization.ends_at and format_time(organization.ends_at),
        "hold": organization.hold,
        "addons": {addon: count for addon, count in sorted(organization.addons.items()) if count},
        "price": None if organization.price is None else unquoted(format_number(organization.price)),
        "overrides": unquoted(as_written(organization.overrides)),
        "next": organization.next and unquoted(organization.next.terms()),
        "grants": unquoted(grants),
        "projects": {
            name: unquoted(as_strings(dict(sorted(hard.items()))))
            for name, hard in sorted(organization.projects.items())
        },
        "labels": dict(sorted(organization.labels.items())),
    }
    return {key: value for key, value in entry.items() if value}


def file_of(organizations: Iterable[Organization]) -> str:
    return as_block({"organizations": {organization.name: entry_of(organization) for organization in organizations}})


def read_entry(
    name: str, entry: Mapping[str, Any], source: str, offers: Offers, settings: Settings
) -> tuple[Organization, list[Problem]]:
    """Validates an entry that is in no file, and returns the organization and the warnings about it.

    Each problem names its field within the entry, such as `next.at`.
    """

    def within(problems: Iterable[Problem]) -> list[Problem]:
        return [replace(problem, field=problem.field.removeprefix(f"organizations.{name}.")) for problem in problems]

    try:
        roster = read_listing(Document(source, {"organizations": {name: entry}}), offers, settings)
    except InvalidInputError as error:
        raise InvalidInputError(within(error.problems)) from None
    return roster.organizations[name], within(roster.warnings)


def parse_structure(text: str) -> Any:
    """Parses a mapping or a list that is written in YAML. Raises ValueError if it is invalid."""
    problems: list[Problem] = []
    try:
        documents = parse_documents(text, "", problems)
    except InvalidInputError as error:
        raise ValueError(error.problems[0].message) from None
    value = documents[0].root if documents else None
    faults = [problem.message for problem in problems]
    faults += [
        f"{quote('.'.join(steps))} has nothing after it. Write it like {{KEY: VALUE}}, with a space."
        for steps in blank_keys(value)
    ]
    if faults:
        raise ValueError(" ".join(faults))
    return value


def with_changes(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `values` with the changes made. A change to None removes the key."""
    removed = {key for key, value in changes.items() if value is None}
    return {key: value for key, value in {**values, **changes}.items() if key not in removed}


def as_text(value: Any) -> Any:
    """A copy made of plain mappings and lists, in which each scalar is text, as it is when read from a file."""
    if isinstance(value, dict):
        return {key: as_text(child) for key, child in value.items()}
    if isinstance(value, list):
        return list(map(as_text, value))
    return None if value is None else str(value)
