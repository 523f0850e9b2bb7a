"""`quotactl export` writes the files' entries to the Organizations' annotations.

Afterwards a stack can switch to `organizations: cluster` without changing any limit, label or statement.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from kubedc_quota.cluster.client import Cluster, Query
from kubedc_quota.cluster.subscriptions import Changes
from kubedc_quota.errors import listing
from kubedc_quota.moving.annotating import annotate_all, annotation_diff
from kubedc_quota.moving.entries import entry_of, with_changes
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of, labels_of
from kubedc_quota.quota.manifests import project_quota_key
from kubedc_quota.quota.objects import is_ours, quantities_at
from kubedc_quota.quota.organization import Organization, State
from kubedc_quota.run.fleet import Fleet
from kubedc_quota.sources.annotations import (
    BY_FIELD,
    PROVIDERS_FIELDS,
    annotations_for,
    is_set_by_provider,
    read_annotations,
    read_labels,
)

_FIELD_OF = {key: field for field, key in BY_FIELD.items()}


class Export:
    def __init__(self, fleet: Fleet, cluster: Cluster, objects: list[Manifest]) -> None:
        """Plans the export, and writes nothing. `fleet` is read from the files, and `objects` are the Organizations."""
        self._fleet = fleet
        self._cluster = cluster
        self._objects = {
            organization["metadata"]["name"]: organization
            for organization in objects
            if organization["metadata"]["name"] == organization["metadata"].get("namespace")
            and not fleet.settings.reserves(organization["metadata"]["name"])
        }
        self._seen = {name: annotations_of(organization) for name, organization in self._objects.items()}
        self.changes: dict[str, Changes] = {}
        self.gaps: list[tuple[str, str]] = []
        """Each organization that the switch to annotations would still change, with the reason."""
        for name, entry in sorted(fleet.roster.organizations.items()):
            if name in self._objects:
                self._include(entry)
            elif self._needs_an_organization(name):
                self.gaps.append((name, "it has no Organization to annotate. Create one in its namespace."))
        for name in sorted(self._seen.keys() - fleet.roster.organizations.keys()):
            stated, _ = self._read(name, {})
            if stated.subscription is not State.NONE or stated.hold:
                self.gaps.append((name, "no file lists it, and its annotations would count. List it, or remove them."))
        self.gaps += self._project_gaps()

    @property
    def with_projects(self) -> list[str]:
        return [name for name, entry in self._fleet.roster.organizations.items() if entry.projects]

    @property
    def with_private_terms(self) -> list[str]:
        """The organizations whose annotations would reveal a price, a label or a reason that only the files had."""
        private = (names.PRICE, names.LABELS, names.HOLD, names.NEXT, names.GRANTS)
        return [
            name
            for name, changes in self.changes.items()
            if any(changes.get(key) not in (None, "{}") for key in private)
        ]

    def diff(self) -> Iterator[str]:
        return annotation_diff(self._seen, self.changes)

    def carry_out(self) -> None:
        """Writes the annotations. An organization that cannot be annotated moves from `changes` to `gaps`.

        No author is noted for the history, because an export changes no organization's terms.
        """
        for name, failure in annotate_all(self._cluster, self._seen, self.changes, None, self._fleet.now).items():
            self.gaps.append((name, failure))
            del self.changes[name]

    def _include(self, entry: Organization) -> None:
        """Plans one organization's annotations, and reads them back to check that they mean the same as its entry."""
        name = entry.name
        seen = self._seen[name]
        wanted = _terms(entry)
        terms = dict(wanted)
        if is_set_by_provider(seen):
            left_to_provider = PROVIDERS_FIELDS
            if entry.next and entry.next.changes.keys() & PROVIDERS_FIELDS:
                left_to_provider |= {"next"}
            terms = {field: value for field, value in terms.items() if field not in left_to_provider}
        if not (entry.labels or names.LABELS in seen or labels_of(self._objects[name])):
            del terms["labels"]
        if terms.get("plan") == seen.get(names.PLAN_ID):
            terms.pop("plan", None)  # Writing the plan would remove the annotation plan-name.
        changes = {key: value for key, value in annotations_for(terms).items() if seen.get(key) != value}
        read_back, faults = self._read(name, changes)
        differing = [field for field, value in _terms(read_back).items() if value != wanted[field]]
        if wanted["overrides"] and read_back.overrides != entry.overrides:
            differing.append("overrides")
        if faults:
            self.gaps += [(name, f"its {_FIELD_OF[key]} cannot be an annotation: {text}") for key, text in faults]
        elif differing and is_set_by_provider(seen):
            message = f"a payment provider sets its {listing(set(differing))}, and the file differs"
            self.gaps.append((name, f"{message}. Correct the file, or the subscription there."))
        elif differing:
            self.gaps.append(
                (name, f"its {listing(set(differing))} would mean something else as an annotation. Respell it.")
            )
        # Half of an entry could lift a limit, so an entry that cannot be written whole is not written at all.
        if changes and not faults:
            self.changes[name] = changes

    def _read(self, name: str, changes: Changes) -> tuple[Organization, list[tuple[str, str]]]:
        """Reads the organization as a run from live annotations would after the changes. Also returns the faults."""
        annotations = with_changes(self._seen[name], changes)
        organization, faults = read_annotations(name, annotations, self._fleet.source.offers)
        labels, label_faults = read_labels({"metadata": self._objects[name]["metadata"] | {"annotations": annotations}})
        return replace(organization, labels=labels), [*faults, *label_faults]

    def _needs_an_organization(self, name: str) -> bool:
        """A customer whose namespace is gone needs no Organization, and nor does an entry that has no quota."""
        entitlement = self._fleet.entitlements[name]
        if entitlement.state is State.CANCELED:
            return self._cluster.get(ObjectKey(kinds.NAMESPACE, "", name)) is not None
        return bool(entitlement.hard)

    def _project_gaps(self) -> Iterator[tuple[str, str]]:
        """No run writes a project quota after the switch, so each must already be as the files have it."""
        settings = self._fleet.settings
        entries = self._fleet.roster.organizations
        listed = {
            project_quota_key(names.project_namespace(name, project)): (name, dict(hard))
            for name, entry in entries.items()
            if name in self._objects
            for project, hard in entry.projects.items()
        }
        deployed = {}
        for quota in self._cluster.list(Query(kinds.RESOURCE_QUOTA, name=names.PROJECT_QUOTA)):
            name = labels_of(quota).get(names.ORGANIZATION, "")
            if is_ours(quota, settings.owner) and name in self._objects:
                deployed[ObjectKey.of(quota, kinds.RESOURCE_QUOTA)] = name, quantities_at(quota, "spec", "hard")
        for key, (name, _) in sorted((deployed | listed).items()):
            if listed.get(key) != deployed.get(key):
                yield name, f"{key} is not as the file has it. Run `pulumi up` first."
            elif not settings.retain:
                yield name, f"Pulumi would delete {key}. Set retain to true, and run `pulumi up` first."


def _terms(organization: Organization) -> dict[str, Any]:
    """The value of each field that has an annotation, or None. With no subscription, only hold and labels count."""
    if organization.subscription is State.NONE:
        organization = Organization(
            organization.name, None, State.NONE, hold=organization.hold, labels=organization.labels
        )
    idle: Mapping[str, Any] = organization.idle_dates
    entry = entry_of(replace(organization, **idle))
    # A run tells from the exact spelling of these two whether they were edited after a `next` had passed.
    entry["price"] = None if organization.price is None else str(organization.price)
    entry["addons"] = dict(organization.addons) or None
    return {field: entry.get(field) for field in BY_FIELD}
