"""Reads organizations from a file or a folder. A file is in our own format, or has Organization manifests."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from kubedc_quota.errors import InvalidInputError, Problem, quote
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.catalogue_checks import FieldPath
from kubedc_quota.quota.doubts import subscription_doubts
from kubedc_quota.quota.kinds import dig
from kubedc_quota.quota.organization import Organization, Subscription
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.quota_keys import blocks_hnc, is_retired, key_fault, parse_limit
from kubedc_quota.quota.settings import Settings
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.sources.annotations import (
    NO_STATE,
    annotation_doubts,
    has_subscription,
    identity_fault,
    read_annotations,
    read_labels,
)
from kubedc_quota.sources.catalogue import Offers
from kubedc_quota.sources.document import Document, blank_keys, parse_documents
from kubedc_quota.sources.roster import Roster, unknown_next, unknown_offers
from kubedc_quota.sources.text import display_name, files_at, read_text
from kubedc_quota.sources.validation import validate

_NO_ORGANIZATIONS = "lists no organizations. Add one under `organizations:`; if the file was cut short, restore it."


def read_organizations(
    path: Path, offers: Offers | None, settings: Settings, read: Callable[[Path], str] = read_text
) -> Roster:
    reader = _Reader(offers, settings)
    for file in files_at(path):
        reader.read_file(file, read)
    return reader.finish()


def read_listing(document: Document, offers: Offers, settings: Settings) -> Roster:
    """Reads one document in our own format, which lists entries under `organizations:`."""
    reader = _Reader(offers, settings)
    reader.read_listing(document)
    return reader.finish()


class _Reader:
    """Collects the organizations of several files, and every error, so that all errors are reported at once."""

    def __init__(self, offers: Offers | None, settings: Settings) -> None:
        self._offers = offers
        self._settings = settings
        self.roster = Roster()
        self.problems: list[Problem] = []

    def read_file(self, path: Path, read: Callable[[Path], str]) -> None:
        source = display_name(path)
        counts_before = len(self.roster.places), len(self.problems)
        try:
            syntax_problems: list[Problem] = []
            documents = parse_documents(read(path), source, syntax_problems)
        except InvalidInputError as error:
            self.problems += error.problems
            return
        self.problems += syntax_problems
        for document in documents:
            if dig(document.root, "kind"):
                self._read_manifest(document, document.root, ())
            else:
                self.read_listing(document)
        if counts_before == (len(self.roster.places), len(self.problems)):
            self.problems.append(Problem(source, 1, "", _NO_ORGANIZATIONS))

    def finish(self) -> Roster:
        self._check_project_namespaces()
        if self.problems:
            raise InvalidInputError(self.problems)
        return self.roster

    def _check_project_namespaces(self) -> None:
        """Refuses a namespace with two owners, as for the project `corp` of `acme` and the organization `acme-corp`."""
        owners = {name: f"the organization {name}" for name in self.roster.places}
        for name, organization in self.roster.organizations.items():
            for project in organization.projects:
                namespace = names.project_namespace(name, project)
                claim = f"the project {project} of {name}"
                if len(namespace) > 63 or self._settings.reserves(namespace):
                    fault = "is reserved, or longer than 63 characters"
                elif owners.setdefault(namespace, claim) != claim:
                    fault = f"belongs to {owners[namespace]}"
                else:
                    continue
                message = f"projects.{project}: its namespace {namespace} {fault}. Rename the project."
                self.problems.append(self.roster.problem(name, message))

    def _report(self, document: Document, path: FieldPath, message: str) -> None:
        self.problems.append(document.problem(path, message))

    def _warn(self, document: Document, path: FieldPath, message: str) -> None:
        self.roster.warnings.append(document.problem(path, message))

    def _enrol(self, name: Any, namespace: object, document: Document, path: FieldPath) -> bool:
        """Records where the organization is listed. Returns False if its name is invalid or already taken."""
        if fault := identity_fault(name, namespace, self._settings):
            self._report(document, path, fault)
        elif name in self.roster.places:
            source, line = self.roster.places[name]
            self._report(document, path, f"{name} is already listed at {source}:{line}. Keep one of them.")
        else:
            self.roster.places[name] = (document.source, document.line_of(path))
            return True
        return False

    def read_listing(self, document: Document) -> None:
        if not isinstance(document.root, dict):
            self._report(document, (), "must start with `organizations:`, or be an Organization manifest.")
            return
        for key in document.root:
            # As in Compose files, keys that start with `x-` are ignored, so that anchors can be defined there.
            if key != "organizations" and not key.startswith("x-"):
                self._report(document, (key,), unknown("key", key, ["organizations"]) + " Shared values go under x-...")
        entries = document.root.get("organizations") or {}
        if not isinstance(entries, dict):
            self._report(
                document, ("organizations",), "must map each name to its plan, as in `acme: {plan: dev-pool}`."
            )
            return
        for name, entry in entries.items():
            self._read_entry(name, entry or {}, document)

    def _read_entry(self, name: str, entry: Any, document: Document) -> None:
        path = ("organizations", name)
        enrolled = self._enrol(name, None, document, path)
        faults: list[Problem] = []
        model = validate(Subscription, entry, document, faults, path)
        blanks = [document.problem((*path, *steps), _blank_message(steps)) for steps in _blank_terms(entry)]
        self.problems += [*blanks, *(fault for fault in faults if all(fault.field != blank.field for blank in blanks))]
        if not isinstance(entry, dict):
            return
        addons = _mapping_or_empty(entry.get("addons"))
        for steps, message in unknown_offers(entry.get("plan"), addons, entry.get("subscription"), self._offers):
            self._report(document, (*path, *steps), message)
        projects = {
            project: self._read_limits(_mapping_or_empty(hard), document, (*path, "projects", project))
            for project, hard in _mapping_or_empty(entry.get("projects")).items()
        }
        for steps, message in subscription_doubts(entry):
            self._warn(document, (*path, *steps), message)
        for steps, message in unknown_next(model.next if model else None, self._offers):
            self._report(document, (*path, "next", *steps), message)
        if enrolled and model:
            self.roster.organizations[name] = Organization(
                name,
                model.plan,
                model.subscription,
                model.addons,
                projects,
                model.suspended_at,
                tuple(model.grants),
                model.ends_at,
                model.hold,
                model.price,
                model.overrides,
                model.next,
                model.labels,
            )

    def _read_limits(self, hard: dict[str, Any], document: Document, path: FieldPath) -> dict[str, Quantity]:
        limits = {}
        for key, value in hard.items():
            try:
                limits[key] = parse_limit(key, value)
                if blocks_hnc(key, limits[key]):
                    raise ValueError("would keep HNC's own objects out, so that no plan limits the project. Remove it.")
                fault = key_fault(key) if is_retired(key) else None
                if fault:
                    self._warn(document, (*path, key), fault)
            except ValueError as error:
                self._report(document, (*path, key), str(error))
        return limits

    def _read_manifest(self, document: Document, manifest: Any, path: FieldPath) -> None:
        kind, items = dig(manifest, "kind"), dig(manifest, "items")
        if kind in ("List", "OrganizationList") and not path:
            for index, item in enumerate(items if isinstance(items, list) else ()):
                self._read_manifest(document, item, ("items", index))
            return
        if kind != kinds.ORGANIZATION.name:
            message = f'{quote(kind)} is not "Organization". Correct it, or move this object to another file.'
            self._report(document, (*path, "kind"), message)
            return
        name, namespace = dig(manifest, "metadata", "name"), dig(manifest, "metadata", "namespace")
        if not self._enrol(name, namespace, document, (*path, "metadata", "name")):
            return
        path = (*path, "metadata", "annotations")
        annotations = dig(manifest, "metadata", "annotations") or {}
        if not isinstance(annotations, dict):
            self._report(document, path, "must be a mapping of keys to values. Check the indentation below it.")
            return
        for key, message in annotation_doubts(annotations):
            self._warn(document, (*path, key), message)
        if has_subscription(annotations):
            organization, faults = read_annotations(name, annotations, self._offers)
            labels, label_faults = read_labels(manifest)
            self.roster.organizations[name] = replace(organization, labels=labels)
            for key, message in (*faults, *label_faults):
                self._report(document, (*path, key), message)
        elif annotations.get(names.PLAN_ID):
            self._report(document, path, NO_STATE)
        else:
            self.roster.unannotated.add(name)
            self.roster.warnings.append(self.roster.problem(name, "has no billing annotations, so it gets no quota."))


def _blank_terms(entry: object) -> Iterator[tuple[str, ...]]:
    """The path of each key in `next` and `overrides` that has nothing after it.

    YAML reads a key whose lines are commented out as null, which in `next` would end a deal or drop add-ons.
    """
    for field in ("next", "overrides"):
        yield from ((field, *steps) for steps in blank_keys(dig(entry, field)))


def _blank_message(steps: tuple[str, ...]) -> str:
    if steps[0] == "next" and steps[1:] in (("addons",), ("price",), ("overrides",)):
        return "has nothing after it. Give it a value, delete the line, or write `null` to remove it on that date."
    return "has nothing after it. Give it a value, or delete the line."


def _mapping_or_empty(value: object) -> dict[str, Any]:
    """The value if it is a mapping. Validating the entry has already reported any other value."""
    return value if isinstance(value, dict) else {}
