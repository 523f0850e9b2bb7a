"""Stores histories as ConfigMaps in the platform's namespace, where they need no Pulumi state.

An organization's *head*, `quota-history.NAME`, has its latest entries. Each append is conditional on the head's
`resourceVersion`. A full head is first copied to an immutable *page*, so no entry is lost or repeated when a writer is
killed or another writer comes between. One more ConfigMap, the *index*, names every history that was ever begun, so
that the deletion of a history is noticed.

Damage stops neither a statement nor a writer. All that can be read is read, and the entry after the damage has a `gap`.
"""

import base64
import gzip
import hashlib
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import orjson

from kubedc_quota.cluster.client import Cluster, ConflictError, Query
from kubedc_quota.errors import CannotRunError, quote
from kubedc_quota.history.dated import DatedChange
from kubedc_quota.history.entries import (
    ADDONS,
    PLAN,
    PRICE,
    STATE,
    SUBSCRIPTION,
    Author,
    Entry,
    Source,
    Terms,
    is_paying,
)
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of, dig, labels_of
from kubedc_quota.quota.organization import State
from kubedc_quota.quota.settings import Settings

FORMAT = "1"
PAGE_ENTRIES = 20
PAGE_BYTES = 256 * 1024
"""A head is also full at this size. A ConfigMap has room for 1 MiB, and the head needs some of that for the terms."""
END_OF_TIME = datetime.max.replace(tzinfo=UTC)
"""The time of the placeholder entry for a gap at the end of a history, until a writer records again."""

_PREFIX = "quota-history."
_PART_LABEL, _FORMAT_LABEL, _SUMMARY_ANNOTATION = (
    f"{names.BILLING}history{suffix}" for suffix in ("", "-format", "-summary")
)
_ENTRIES, _PACKED, _LATEST = "entries.jsonl", "entries.jsonl.gz", "latest.json"
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, OSError, EOFError, zlib.error)

_Part = list[Entry | str]
"""The entries of a head or a page. A string stands for something unreadable, and gives the reason."""


class DamagedError(CannotRunError):
    """A head has an unknown format and must not be appended to, or the latest entries cannot be read."""


class Basis(NamedTuple):
    """What the next change is compared with, to tell who made it and from when it counts."""

    entries: Sequence[str] = ()
    """Digests of the organization's entry in its file or annotations: as it is, and as the clock would leave it."""
    due: str = ""
    """When the clock next changes something. Empty if it never will."""
    note: str = ""
    """A digest of the last `changed-by` annotation, which explains only one change."""
    dated: Sequence[DatedChange] | None = None
    """The dated changes that were still to come. None for a stored head that has only `due`."""


class Summary(NamedTuple):
    """An annotation on the head. It is all that a run reads of a history to which it has nothing to add."""

    digest: str
    state: str
    price: str | None
    in_force: str = ""
    """A digest of the terms that the cluster's objects show."""
    sequence: int = 0


@dataclass(frozen=True)
class Head:
    terms: Terms = field(default_factory=dict)
    """The latest terms. Empty where there is no history yet, and after a gap."""
    basis: Basis = field(default_factory=Basis)
    entries: Sequence[Entry] = ()
    previous: str = ""
    """The name of the latest page, if there is one."""
    version: str = ""
    """The resourceVersion. Empty where the ConfigMap does not exist."""
    text: str = ""
    """The entries as they are stored. This text is only ever appended to."""
    gap: str = ""
    """Why the latest entries are missing. Empty if they are not."""
    is_ours: bool = False
    """Whether the head has this owner's labels, and so appears in `Store.summaries`."""
    sequence: int = 0
    """How often a writer has recorded. An adjustment does not count, so it makes no writer's observation stale."""
    changed_at: datetime | None = None
    """When the subscription last changed. No dated change counts from an earlier time."""
    commit: str = ""
    """The commit that was checked out when a writer last recorded."""
    schedulers: Mapping[str, Author] = field(default_factory=dict)
    """Who wrote each dated change, by `DatedChange.key`."""
    namespace_created: str = ""
    late_write: str = ""
    """The `quota_digest` of an older subscription that a run may have written over a newer one."""
    removing_since: datetime | None = None
    """When a writer set out to remove the HRQ. If it is killed before it records that, no object says when."""

    @property
    def last(self) -> Entry | None:
        """The latest entry that is not an adjustment.

        If the head has only adjustments, the latest of them serves, as it repeats the subscription before it.
        """
        with_terms = [entry for entry in self.entries if not entry.adjustment] or self.entries
        return with_terms[-1] if with_terms else None

    @property
    def open_from(self) -> datetime | None:
        """The first scheduled date that can change the bill. Its month is not complete until a run records it."""
        if not is_paying(self.terms):
            return None
        if self.basis.dated is None:
            return datetime.fromisoformat(self.basis.due) if self.basis.due else None
        changing = (change.at for change in self.basis.dated if change.applied_to(self.terms) != self.terms)
        return min(changing, default=None)


def digest_of(*values: object) -> str:
    def plain(value: Any) -> object:
        return list(value) if isinstance(value, Iterable) else f"{value:f}"

    return hashlib.sha256(orjson.dumps(values, default=plain, option=orjson.OPT_SORT_KEYS)).hexdigest()[:16]


def quota_digest(terms: Terms) -> str:
    """A digest of the parts of a subscription that an HRQ shows."""
    return digest_of(*map(terms.get, (PLAN, ADDONS, STATE)))


def in_force_digest(terms: Terms) -> str:
    return digest_of({key: value for key, value in terms.items() if key != PRICE})


def summary_of(head: Head, last: Entry | None = None) -> Summary:
    """A head with a gap, a late write or a removal under way gets no digest, so the next writer reads it in full."""
    last = last or head.last
    is_settled = last and head.terms and not (head.late_write or head.removing_since)
    digest = digest_of(head.terms, last.labels, last.billing, head.basis) if last and is_settled else ""
    return Summary(digest, head.terms.get(STATE, ""), head.terms.get(PRICE), in_force_digest(head.terms), head.sequence)


class Store:
    def __init__(self, cluster: Cluster, settings: Settings) -> None:
        self._cluster = cluster
        self._namespace = settings.platform_namespace
        self._owner = settings.owner
        # No organization has a dot in its name, so no head can get this name. An owner need not be a valid name itself.
        self._index = self._key(f"{_PREFIX}index.of-{digest_of(self._owner)}")

    def summaries(self) -> dict[str, Summary]:
        ours = f"{_PART_LABEL}=head,{names.OWNER}={self._owner}"
        query = Query(kinds.CONFIG_MAP, self._namespace, labels=ours, metadata_only=True)
        return {_organization_of(stored): _summary(stored) for stored in self._cluster.list(query)}

    def indexed(self) -> set[str]:
        return set(dig(self._cluster.get(self._index), "data") or ())

    def add_to_index(self, organizations: Collection[str]) -> None:
        data = dict.fromkeys(organizations, "kept")
        metadata = {"name": self._index.name, "namespace": self._namespace}
        try:
            self._cluster.create(kinds.CONFIG_MAP, {"metadata": metadata, "data": data})
        except ConflictError:
            self._cluster.patch(self._index, {"data": data})

    def head(self, name: str, *, must_exist: bool = False) -> Head:
        """Set `must_exist` for a name that is known to have had a history. A missing head then has a gap."""
        if stored := self._get(_PREFIX + name):
            return self._head(stored)[0]
        return Head(gap=f"{self._key(_PREFIX + name)} was deleted." if must_exist else "")

    def append(self, name: str, head: Head, entries: Sequence[Entry], terms: Terms, basis: Basis) -> Summary:
        """Stores the head's other fields too. Raises ConflictError if `head` is no longer the latest version."""
        text = head.text
        previous = head.previous
        last = next((entry for entry in reversed(entries) if not entry.adjustment), None)
        if (last and len(head.entries) >= PAGE_ENTRIES) or (entries and len(text.encode()) >= PAGE_BYTES):
            previous = self._seal(name, text, previous)
            text = ""
        text += "".join(orjson.dumps(entry.as_json()).decode() + "\n" for entry in entries)
        summary = summary_of(replace(head, terms=terms, basis=basis), last)
        metadata = self._metadata(name, _PREFIX + name, "head") | {
            "annotations": {_SUMMARY_ANNOTATION: orjson.dumps(list(summary)).decode()}
        }
        dated = None if basis.dated is None else [change.as_json() for change in basis.dated]
        latest = {
            "terms": terms,
            "basis": basis._asdict() | {"dated": dated},
            "checksum": digest_of(text),
            "changedAt": head.changed_at,
            "commit": head.commit,
            "schedulers": {key: list(author) for key, author in head.schedulers.items()},
            "namespaceCreated": head.namespace_created,
            "lateWrite": head.late_write,
            "removingSince": head.removing_since,
        }
        data = {_ENTRIES: text, _LATEST: orjson.dumps(latest).decode(), "previous": previous}
        if head.version:
            changes = {"metadata": metadata | {"resourceVersion": head.version}, "data": data}
            self._cluster.patch(self._key(_PREFIX + name), changes)
        else:
            self._cluster.create(kinds.CONFIG_MAP, {"metadata": metadata, "data": data})
        return summary

    def latest(self, name: str) -> list[Entry]:
        """The head's entries and those of the page before, which takes two requests at most."""
        head = self.head(name)
        if head.gap:
            raise DamagedError(describe_gap(name, head.gap))
        page = self._get(head.previous) if head.previous else None
        return _joined([*(_page(page) if page else ()), *head.entries])

    def histories(
        self, warn: Callable[[str], object], name: str = "", *, pending: bool = False
    ) -> Iterator[tuple[str, list[Entry]]]:
        """Each organization's whole history, oldest entry first, or only that of `name`.

        `warn` is called for each gap. `pending` adds the dated changes that no run has recorded.
        """
        labels = f"{_PART_LABEL},{names.ORGANIZATION}={name}" if name else _PART_LABEL
        query = Query(kinds.CONFIG_MAP, self._namespace, labels=labels, trim=_without_managers)
        # The index is read first, because a name enters it only after its history exists.
        begun = self.indexed()
        parts = defaultdict[str, dict[str, Manifest]](dict)
        for stored in self._cluster.list(query):
            parts[_organization_of(stored)][stored["metadata"]["name"]] = stored
        for organization in [name] if name else sorted({*begun, *parts}):
            found = parts[organization]
            owners = [found[_PREFIX + organization]] if _PREFIX + organization in found else found.values()
            is_ours = any(labels_of(stored).get(names.OWNER) == self._owner for stored in owners)
            if found and not (name or is_ours):
                continue
            if found or organization in begun:
                entries = self._history(organization, found, pending=pending)
                for gap in dict.fromkeys(entry.gap for entry in entries if entry.gap):
                    warn(describe_gap(organization, gap))
                yield organization, entries

    def _history(self, name: str, stored: dict[str, Manifest], *, pending: bool) -> list[Entry]:
        head = Head()
        part = _Part([f"{self._key(_PREFIX + name)} is missing."])
        if found := stored.pop(_PREFIX + name, None):
            try:
                head, part = self._head(found)
            except DamagedError as error:
                part = [str(error)]
        # A writer that was killed may have sealed the head's entries already.
        stored.pop(_page_name(name, head.text, head.previous), None)

        def back_from(previous: str) -> _Part:
            pages = []
            while previous:
                page = stored.pop(previous, None)
                pages.append(_page(page) if page else [f"{self._key(previous)} is missing."])
                previous = dig(page, "data", "previous")
            return [item for page in reversed(pages) for item in page]

        linked = back_from(head.previous) + part
        # Pages that no link reaches are older than a lost page or a deleted head.
        ends = stored.keys() - {dig(page, "data", "previous") for page in stored.values()}
        for unlinked in sorted(map(back_from, sorted(ends)), key=_begins_at, reverse=True):
            is_explained = isinstance(linked[0], str) or linked[0].gap
            if not is_explained:
                linked.insert(0, f"{self._key(_PREFIX + name)} was deleted.")
            linked = unlinked + linked
        entries = _joined(linked)
        return [*entries, *_pending(head)] if pending else entries

    def _head(self, stored: Manifest) -> tuple[Head, _Part]:
        key = ObjectKey.of(stored, kinds.CONFIG_MAP)
        labels = labels_of(stored)
        if labels.get(_FORMAT_LABEL, FORMAT) != FORMAT:
            found = quote(labels[_FORMAT_LABEL])
            raise DamagedError(f"{key} has the format {found}, and this release reads {FORMAT}. Upgrade kubedc-quota.")
        edited = f"{key} has been edited."
        text = dig(stored, "data", _ENTRIES) or ""
        if text and not text.endswith("\n"):
            text += "\n"
        part = _lines(text.encode(), edited)
        head = Head(
            entries=[item for item in part if isinstance(item, Entry)],
            previous=dig(stored, "data", "previous") or "",
            version=stored["metadata"]["resourceVersion"],
            text=text,
            is_ours=(labels.get(_PART_LABEL), labels.get(names.OWNER)) == ("head", self._owner),
            sequence=_summary(stored).sequence,
        )
        with suppress(*_UNREADABLE):
            latest = orjson.loads(stored["data"][_LATEST])
            if isinstance(part[-1], Entry) and latest.get("checksum") in (None, digest_of(text)):
                return _with_latest(head, latest), part
        return replace(head, gap=edited), [*part, edited]

    def _seal(self, name: str, text: str, previous: str) -> str:
        """Copies a full head's entries to a page, and returns the page's name."""
        page = _page_name(name, text, previous)
        packed = {_PACKED: base64.b64encode(gzip.compress(text.encode(), mtime=0)).decode()}
        body = {"metadata": self._metadata(name, page, "page"), "data": {"previous": previous}, "binaryData": packed}
        with suppress(ConflictError):
            self._cluster.create(kinds.CONFIG_MAP, {**body, "immutable": True})
        return page

    def _metadata(self, organization: str, name: str, part: str) -> Manifest:
        labels = {_PART_LABEL: part, _FORMAT_LABEL: FORMAT, names.OWNER: self._owner, names.ORGANIZATION: organization}
        return {"name": name, "namespace": self._namespace, "labels": labels}

    def _key(self, name: str) -> ObjectKey:
        return ObjectKey(kinds.CONFIG_MAP, self._namespace, name)

    def _get(self, name: str) -> Manifest | None:
        return self._cluster.get(self._key(name))


def describe_gap(organization: str, gap: str) -> str:
    return f"The history of {organization} is incomplete: {gap} Restore it from a backup."


def _page_name(name: str, text: str, previous: str) -> str:
    """A page is named by its content. So creating it twice does no harm, and an edit to it shows."""
    return f"{_PREFIX}{name}.{digest_of(text, previous)}"


def _organization_of(stored: Manifest) -> str:
    return str(stored["metadata"]["name"]).removeprefix(_PREFIX).partition(".")[0]


def _without_managers(stored: Manifest) -> Manifest:
    stored["metadata"].pop("managedFields", None)
    return stored


def _summary(stored: Manifest) -> Summary:
    """The summary has no digest if someone else has edited the head's data, so that the next writer checks it."""
    try:
        summary = Summary(*orjson.loads(annotations_of(stored).get(_SUMMARY_ANNOTATION, "")))
        summary = summary._replace(sequence=int(summary.sequence))
    except (ValueError, TypeError):
        return Summary("", "", None)
    others = (
        entry for entry in stored["metadata"].get("managedFields") or () if entry["manager"] != names.FIELD_MANAGER
    )
    is_edited = any(dig(entry, "fieldsV1", "f:data") for entry in others)
    return summary._replace(digest="") if is_edited else summary


def _with_latest(head: Head, latest: Mapping[str, Any]) -> Head:
    """Adds the content of latest.json to the head. A stored head may lack each key that has a default here."""
    basis = latest["basis"]
    changed_at, removing_since = latest.get("changedAt"), latest.get("removingSince")
    dated = None if basis.get("dated") is None else tuple(map(DatedChange.from_json, basis["dated"]))
    moves = (entry.at for entry in head.entries if not entry.is_repair and entry.changes.keys() & set(SUBSCRIPTION))
    return replace(
        head,
        terms={**latest["terms"], STATE: State(latest["terms"][STATE]).value},
        basis=Basis(list(basis["entries"]), basis["due"], basis["note"], dated),
        changed_at=datetime.fromisoformat(changed_at) if changed_at else max(moves, default=head.entries[0].at),
        commit=latest.get("commit", ""),
        schedulers={
            key: Author(Source(source), who, why) for key, (source, who, why) in latest.get("schedulers", {}).items()
        },
        namespace_created=latest.get("namespaceCreated", ""),
        late_write=latest.get("lateWrite", ""),
        removing_since=datetime.fromisoformat(removing_since) if removing_since else None,
    )


def _page(stored: Manifest) -> _Part:
    edited = f"{ObjectKey.of(stored, kinds.CONFIG_MAP)} has been edited."
    try:
        text = gzip.decompress(base64.b64decode(stored["binaryData"][_PACKED]))
        name = _page_name(_organization_of(stored), text.decode(), stored["data"]["previous"])
    except _UNREADABLE:
        return [edited]
    return _lines(text, edited) + ([] if name == stored["metadata"]["name"] else [edited])


def _lines(text: bytes, edited: str) -> _Part:
    part = _Part()
    for line in text.splitlines():
        try:
            part.append(Entry.from_json(orjson.loads(line)))
        except _UNREADABLE:
            part.append(edited)
    return part


def _begins_at(part: _Part) -> datetime:
    return next((item.at for item in part if isinstance(item, Entry)), END_OF_TIME)


def _joined(part: _Part) -> list[Entry]:
    """Turns each reason for missing entries into the `gap` of the next entry that is not an adjustment."""
    entries = []
    gap = ""
    for item in part:
        if isinstance(item, str):
            gap = item
        elif item.adjustment or not gap:
            entries.append(item)
        else:
            entries.append(replace(item, gap=item.gap or gap))
            gap = ""
    if gap:
        entries.append(Entry(END_OF_TIME, Author(Source.RUN, "", ""), {STATE: State.NONE.value}, {}, gap=gap))
    return entries


def _pending(head: Head) -> Iterator[Entry]:
    """Entries for the scheduled changes that no run has recorded, so that a statement can show them."""
    open_from = head.open_from
    last = head.last
    if open_from is None or last is None:
        return
    last = Entry(open_from, last.author, last.subscription, {}, last.labels, billing=last.billing, is_pending=True)
    if head.basis.dated is None:
        yield last
    for change in sorted(head.basis.dated or (), key=lambda change: change.at):
        terms = change.applied_to(last.subscription)
        if terms != last.subscription:
            last = replace(last, at=change.at, subscription=terms, billing=change.billing or last.billing)
            yield last
