"""Reads and writes Kubernetes objects as plain dictionaries, and turns every failure into a message with a fix."""

import copy
import re
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from enum import Enum
from http import HTTPStatus
from typing import TYPE_CHECKING, Self, TypeVar
from urllib.parse import quote, urlencode

import orjson

from kubedc_quota import __version__
from kubedc_quota.cluster.decoding import decode
from kubedc_quota.errors import CannotRunError, printable
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Kind, Manifest, ObjectKey

if TYPE_CHECKING:
    from kubedc_quota.cluster.transport import Transport

T = TypeVar("T")
R = TypeVar("R")

PAGE_SIZE = 500
FLEET_PAGE_SIZE = 2000
"""The page size for kinds with a few small objects per organization. Each page costs the API server a new scan."""
CONCURRENCY = 8
READ_SECONDS = 30
FIRST_CONTACT_SECONDS = 5
MAX_CLOCK_SKEW = timedelta(minutes=5)

_DATE_SECONDS = 60
_JSON = "application/json"
_METADATA_ONLY = f"{_JSON};as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"
_METADATA_EVENTS = f"{_JSON};as=PartialObjectMetadata;g=meta.k8s.io;v=v1"
_NOT_KUBERNETES = "its reply is not a Kubernetes API server's"
_INSTALL = {
    kinds.HRQ.group: "Install HNC, with --enable-hrq.",
    kinds.S3_USER.group: "Install Rook, or set objectStore.enabled to false.",
    kinds.ORGANIZATION.group: "Install Kube-DC's CRDs.",
}


class Refusal(Enum):
    """Why the API server refused. The reply gives the reason only in English, which only these patterns read."""

    NO_RIGHT = r' cannot \w+ resource "'
    HNC_IS_DOWN = r'failed calling webhook "[^"]*hnc\.x-k8s\.io"'
    DISRUPTION_BUDGET = r"PodDisruptionBudget|disruption budget"
    ADMISSION = r"\bdenied\b"


class ClusterError(CannotRunError):
    def __init__(self, message: str, status: int = 0, refusal: Refusal | None = None) -> None:
        super().__init__(message)
        self.status, self.refusal = status, refusal


class UnreachableError(ClusterError):
    pass


class NotInstalledError(ClusterError):
    pass


class ConflictError(ClusterError):
    """The object changed since it was read, or exists already."""


@dataclass(frozen=True)
class Query:
    kind: Kind
    namespace: str = ""
    """Empty for all namespaces."""
    name: str = ""
    labels: str = ""
    fields: str = ""
    metadata_only: bool = False
    trim: Callable[[Manifest], Manifest] | None = None
    """Applied to each object as it arrives, so that fields that are not needed are never kept in memory."""
    keeps: Callable[[Manifest], bool] | None = None
    """Chooses the objects that a mirror keeps. With None, the mirror keeps every object."""
    at_most: int = 0
    """If this is not 0, only one page of this size is read."""
    optional: bool = False
    """Whether a run goes on without this list if the kind is not installed, or if listing it is forbidden."""
    may_be_stale: bool = False
    """Whether the API server may answer from its cache, which can be a moment behind."""
    page_size: int = field(default=0, compare=False)
    """Used in place of PAGE_SIZE. `watch` looks its lists up by their query, so the size is left out of comparisons."""

    @property
    def selectors(self) -> dict[str, str]:
        fields = ",".join(filter(None, [self.name and f"metadata.name={self.name}", self.fields]))
        return {key: value for key, value in (("labelSelector", self.labels), ("fieldSelector", fields)) if value}


class Cluster:
    """Safe to share between threads."""

    def __init__(self, transport: "Transport") -> None:
        self.transport = transport
        self.uid = ""
        self._timeout: float = READ_SECONDS

    @classmethod
    def connect(cls, context: str = "", expected_uid: str = "") -> Self:
        """Connects to the cluster. With `expected_uid`, refuses a cluster whose kube-system has another UID."""
        from kubedc_quota.cluster.transport import Transport

        cluster = cls(Transport(context))
        system = cluster.within(FIRST_CONTACT_SECONDS)._request("GET", ObjectKey(kinds.NAMESPACE, "", "kube-system"))
        cluster.uid = system["metadata"]["uid"]
        if expected_uid not in ("", cluster.uid):
            raise CannotRunError(
                f"{cluster.transport.server} is another cluster: its kube-system UID is {cluster.uid}, "
                f"and clusterId is {printable(expected_uid)}. Check KUBECONFIG and the setting context."
            )
        return cluster

    def within(self, seconds: float) -> Self:
        """A client for the same cluster, whose requests each give up after `seconds`, retries included."""
        limited = copy.copy(self)
        limited._timeout = seconds
        return limited

    def now(self) -> datetime:
        """The time that decisions use: this machine's, unless that is far from the API server's time."""
        ours, theirs = datetime.now(UTC), self.server_time()
        return theirs if theirs and abs(theirs - ours) > MAX_CLOCK_SKEW else ours

    def clock_warning(self) -> str:
        skew = datetime.now(UTC) - self.now()
        if abs(skew) > MAX_CLOCK_SKEW:
            side = "ahead of" if skew > timedelta() else "behind"
            return f"This machine's clock is more than five minutes {side} the API server's, which is used. Correct it."
        return ""

    def server_time(self) -> datetime | None:
        """The API server's time: the `Date` of its last reply, plus the time since.

        If that reply is old, the server is asked again. This also corrects for a jump of the monotonic clock.
        """
        if (last := self.transport.last_date) and not 0 <= time.monotonic() - last[1] < _DATE_SECONDS:
            with suppress(ClusterError):
                self.within(FIRST_CONTACT_SECONDS).get(ObjectKey(kinds.NAMESPACE, "", "kube-system"))
        with suppress(ValueError):
            if last := self.transport.last_date:
                date, received_at = last
                elapsed = timedelta(seconds=time.monotonic() - received_at)
                return parsedate_to_datetime(date).replace(tzinfo=UTC) + elapsed
        return None

    def get(self, key: ObjectKey) -> Manifest | None:
        try:
            return self._request("GET", key)
        except ClusterError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                return None
            raise

    def list(self, query: Query) -> Iterator[Manifest]:
        """The objects as they were at one moment. Raises NotInstalledError where the cluster has no such kind."""
        try:
            items = [item for page in self.pages(query) for item in page["items"]]
        except ClusterError as error:
            if error.status != HTTPStatus.GONE:
                raise
            # The API server dropped the list's snapshot between two pages. That cannot happen to an unpaged list.
            items = self._page(query, query.selectors)["items"]
        yield from items

    def pages(self, query: Query) -> Iterator[Manifest]:
        """Reads each page when it is asked for. After an error with status 410, drop all pages and start again."""
        parameters = {**query.selectors, "limit": str(query.at_most or query.page_size or PAGE_SIZE)}
        if query.may_be_stale:
            parameters["resourceVersion"] = "0"
        while True:
            yield (page := self._page(query, parameters))
            if query.at_most or not (token := page["metadata"].get("continue")):
                return
            parameters["continue"] = token
            parameters.pop("resourceVersion", None)  # The token has a version, and the API server refuses a second.

    def _page(self, query: Query, parameters: dict[str, str]) -> Manifest:
        accept = _METADATA_ONLY if query.metadata_only else _JSON
        page = self._request("GET", ObjectKey(query.kind, query.namespace, ""), parameters, accept=accept)
        # An empty list may lack `items`, as on Kubernetes 1.30, so `metadata` is what tells a list from other JSON.
        if not isinstance(page.get("metadata"), dict):
            raise self._unreachable(_NOT_KUBERNETES)
        page["items"] = [query.trim(item) if query.trim else item for item in page.get("items") or ()]
        return page

    def watch(self, query: Query, resource_version: str, seconds: int) -> Iterator[tuple[str, Manifest]]:
        """Events after `resource_version`, for about `seconds`. An expired version raises with status 410."""
        key = ObjectKey(query.kind, query.namespace, "")
        parameters = {"watch": "true", "allowWatchBookmarks": "true", "timeoutSeconds": str(seconds)}
        path = _path(key, {**query.selectors, **parameters, "resourceVersion": resource_version})
        headers = _headers(_METADATA_EVENTS if query.metadata_only else _JSON)
        with self._reaching():
            for status, line in self.transport.stream(path, headers, seconds + READ_SECONDS):
                if status >= HTTPStatus.MULTIPLE_CHOICES:
                    raise self._failure("watch", key, status, line)
                event = self._decode(line)
                if event["type"] == "ERROR":
                    raise self._failure("watch", key, event["object"].get("code", 500), orjson.dumps(event["object"]))
                trim = query.trim if event["type"] != "BOOKMARK" else None
                yield event["type"], trim(event["object"]) if trim else event["object"]

    def create(self, kind: Kind, body: Manifest, *, dry_run: bool = False) -> Manifest:
        key = ObjectKey(kind, body.get("metadata", {}).get("namespace", ""), "")
        body = {"apiVersion": kind.api_version, "kind": kind.name, **body}
        return self._request("POST", key, _write_options(dry_run), body)

    def patch(self, key: ObjectKey, changes: Manifest, *, dry_run: bool = False) -> Manifest:
        """A JSON merge patch: None removes a key, and `metadata.resourceVersion` makes it conditional."""
        return self._request("PATCH", key, _write_options(dry_run), changes, content="application/merge-patch+json")

    def apply(self, key: ObjectKey, body: Manifest, *, dry_run: bool = False) -> Manifest:
        options = {**_write_options(dry_run), "force": "true"}
        metadata = {**body.get("metadata", {}), "name": key.name}
        body = {**body, "apiVersion": key.kind.api_version, "kind": key.kind.name, "metadata": metadata}
        return self._request("PATCH", key, options, body, content="application/apply-patch+yaml")

    def delete(self, key: ObjectKey, *, uid: str = "", dry_run: bool = False) -> None:
        """With `uid`, deletes the object only if it has that UID. An object that is already gone is not an error."""
        options = {"preconditions": {"uid": uid} if uid else None, "dryRun": ["All"] if dry_run else None}
        try:
            self._request("DELETE", key, body=options)
        except ClusterError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise

    def evict(self, pod: ObjectKey, uid: str) -> None:
        """Evicts the pod only if it has that UID. A PodDisruptionBudget refuses with status 429."""
        options = {"deleteOptions": {"preconditions": {"uid": uid}}}
        body = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod.name}, **options}
        self._request("POST", pod, body=body, subresource="/eviction")

    def start_machine(self, machine: ObjectKey) -> None:
        """Starts a VirtualMachine as `virtctl start` does. KubeVirt answers 409 while the machine has an instance."""
        key = machine._replace(kind=kinds.MACHINE_START._replace(plural=machine.kind.plural))
        with self._reaching():
            # The reply has no body.
            headers = {**_headers("*/*"), "Content-Type": _JSON}
            status, reply = self.transport.send("PUT", f"{_path(key, None)}/start", headers, b"{}", self._timeout)
        if status >= HTTPStatus.MULTIPLE_CHOICES:
            raise self._failure("start", machine, status, reply)

    def _request(
        self,
        method: str,
        key: ObjectKey,
        parameters: dict[str, str] | None = None,
        body: Manifest | None = None,
        *,
        accept: str = _JSON,
        content: str = _JSON,
        subresource: str = "",
    ) -> Manifest:
        headers = {**_headers(accept), "Content-Type": content}
        payload = None if body is None else orjson.dumps(body)
        with self._reaching():
            status, reply = self.transport.send(
                method, _path(key, parameters) + subresource, headers, payload, self._timeout
            )
        if status >= HTTPStatus.MULTIPLE_CHOICES:
            verbs = {"GET": "read" if key.name else "list", "POST": "evict" if subresource else "create"}
            raise self._failure(verbs.get(method, method.lower()), key, status, reply)
        return self._decode(reply)

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except ConnectionError as error:
            raise self._unreachable(error) from None
        except ClusterError:
            raise
        except CannotRunError as error:
            # Credentials can fail at any request, and long-running callers recover only from a ClusterError.
            raise UnreachableError(str(error)) from None

    def _decode(self, reply: bytes) -> Manifest:
        try:
            return decode(reply)
        except (ValueError, TypeError):
            raise self._unreachable(_NOT_KUBERNETES) from None

    def _unreachable(self, cause: object) -> UnreachableError:
        return UnreachableError(
            f"The cluster at {self.transport.server} is unreachable: {cause}. Check the network and the kubeconfig."
        )

    def _failure(self, verb: str, key: ObjectKey, status: int, reply: bytes) -> ClusterError:
        try:
            detail = printable(str(orjson.loads(reply)["message"]))
        except (ValueError, KeyError, TypeError):
            detail = printable(reply[:200].decode(errors="replace").strip())
        message = f"Cannot {verb} {key if key.name else key.kind.resource} ({status}): {detail.rstrip('.')}."
        if status == HTTPStatus.NOT_FOUND and verb in ("list", "watch"):
            fix = _INSTALL.get(key.kind.group, "Install it.")
            return NotInstalledError(f"The cluster has no CRD {key.kind.resource}. {fix}", status)
        if status == HTTPStatus.CONFLICT:
            return ConflictError(message, status)
        refusal = next((known for known in Refusal if re.search(known.value, detail)), None)
        if status == HTTPStatus.UNAUTHORIZED:
            message += " Renew the credentials in the kubeconfig."
        elif refusal is Refusal.NO_RIGHT:
            message += " Grant the permission; deploy/rbac.yaml has the roles."
        return ClusterError(message, status, refusal)


def concurrently(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    jobs = list(items)
    if len(jobs) <= 1:
        return list(map(work, jobs))
    with ThreadPoolExecutor(CONCURRENCY) as pool:
        return list(pool.map(work, jobs))


def _headers(accept: str) -> dict[str, str]:
    return {"Accept": accept, "User-Agent": f"{names.FIELD_MANAGER}/{__version__}"}


def _write_options(dry_run: bool) -> dict[str, str]:
    return {"fieldManager": names.FIELD_MANAGER, **({"dryRun": "All"} if dry_run else {})}


def _path(key: ObjectKey, parameters: dict[str, str] | None) -> str:
    if {key.namespace, key.name} & {".", ".."}:
        raise ClusterError(f"{key} is not a valid name.", HTTPStatus.NOT_FOUND)
    scope = ["namespaces", key.namespace] if key.namespace else []
    steps = [quote(step, safe="") for step in (*scope, key.kind.plural, key.name) if step]
    path = "/".join(["/apis" if key.kind.group else "/api", key.kind.api_version, *steps])
    return f"{path}?{urlencode(parameters)}" if parameters else path
