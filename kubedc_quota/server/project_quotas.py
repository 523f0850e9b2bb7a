"""Reads, sets and removes a project's own quota, for the API and the console.

The only object that this module writes is `project-quota`, and only in the caller's own projects.
"""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus

from kubedc_quota.cluster.client import ClusterError, Query
from kubedc_quota.cluster.namespaces import Namespaces
from kubedc_quota.errors import CannotRunError, quote
from kubedc_quota.history.store import digest_of
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, annotations_of, dig
from kubedc_quota.quota.manifests import as_strings, hrq_key, limit_range_key, project_quota_key
from kubedc_quota.quota.objects import quantities_at
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.quota.quota_keys import HNC_NEEDS, parse_limit
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import MADE, ApiError, ErrorCode
from kubedc_quota.server.locks import OrganizationLocks
from kubedc_quota.server.wording import amount

log = logging.getLogger(__name__)

PROJECT_PATTERN = r"^[a-z0-9][a-z0-9-]{0,62}$"
AS_TYPED = f"{names.BILLING}as-typed"
"""The annotation with each limit as it was typed into the console, in JSON. Kubernetes rewrites 2.5 as 2500m."""


@dataclass(frozen=True)
class ProjectQuotas:
    """The objects that limit one project."""

    namespace: str
    declared: bool
    """Whether a file declares the project's quota, in which case a tenant cannot change it."""
    organization_quota: Manifest | None
    project_quota: Manifest | None
    limit_range: Manifest | None
    inherited_quota: Manifest | None
    """HNC's ResourceQuota, which measures the project's usage even if the project has no quota of its own."""

    @property
    def used(self) -> dict[str, Quantity]:
        inherited = quantities_at(self.inherited_quota, "status", "used")
        return inherited | quantities_at(self.project_quota, "status", "used")

    @property
    def as_typed(self) -> dict[str, str]:
        """The project's own limits as they were typed into the console, or in their usual unit if set elsewhere."""
        hard = quantities_at(self.project_quota, "spec", "hard")
        texts = {key: _in_usual_unit(key, limit) for key, limit in hard.items()}
        # A tenant can write anything into the annotation, and can change a limit without updating the annotation.
        with suppress(ValueError, AttributeError, RecursionError):
            typed = json.loads(annotations_of(self.project_quota).get(AS_TYPED, "{}")) if self.project_quota else {}
            texts |= {key: str(text) for key, text in typed.items() if parse_limit(key, text) == hard.get(key)}
        return texts


class Projects:
    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts
        self._locks = OrganizationLocks(timeout_seconds=20)

    def read(self, account: Account, project: str) -> ProjectQuotas:
        cluster = self._accounts.cluster
        namespace = self._namespace_of(account, project)
        return ProjectQuotas(
            namespace,
            project in account.organization.projects,
            cluster.get(hrq_key(account.name)),
            cluster.get(project_quota_key(namespace)),
            cluster.get(limit_range_key(namespace)),
            next(cluster.list(Query(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA)), None),
        )

    def set_quota(self, account: Account, project: str, limits: Mapping[str, object], shown: str | None = None) -> None:
        """Replaces the project's quota.

        The console passes `shown`, the `version_of` the quota that the tenant saw. The change is then refused if the
        limits have changed since.
        """
        cluster = self._accounts.cluster
        key = self._writable_key(account, project)
        hard = _parse_limits(limits)
        typed = {} if shown is None else {"annotations": {AS_TYPED: json.dumps(dict(limits))}}
        with self._locks.locked(account.name):
            existing = self._require_unchanged(key, shown)
            try:
                with self._confirming_failure(key, hard):
                    if existing:
                        dropped = dict.fromkeys(dig(existing, "spec", "hard") or ())
                        # Remove our owner label, or the Pulumi program would delete a quota that no file lists.
                        metadata = {"labels": {names.OWNER: None}, **typed}
                        cluster.patch(key, {"metadata": metadata, "spec": {"hard": {**dropped, **hard}}})
                    else:
                        cluster.apply(key, {"metadata": typed, "spec": {"hard": hard}})
            except ClusterError as error:
                if error.status != HTTPStatus.UNPROCESSABLE_ENTITY:
                    raise
                raise ApiError(ErrorCode.INVALID_REQUEST, str(error)) from None
        log.info("Set %s to %s", key, hard)

    def remove_quota(self, account: Account, project: str, shown: str | None = None) -> None:
        key = self._writable_key(account, project)
        with self._locks.locked(account.name):
            self._require_unchanged(key, shown)
            with self._confirming_failure(key, {}):
                self._accounts.cluster.delete(key)
        log.info("Removed %s", key)

    @contextmanager
    def _confirming_failure(self, key: ObjectKey, hard: Mapping[str, str]) -> Iterator[None]:
        """Wraps a write. If the write fails, this reads the quota back, because only the reply may have been lost."""
        try:
            yield
        except CannotRunError as failure:
            try:
                found = self._accounts.cluster.get(key)
            except CannotRunError:
                log.error("It is not known whether %s was written: %s", key, failure)
                message = "No answer came, so the change may or may not have been made. Making it again does no harm."
                raise ApiError(ErrorCode.CLUSTER_UNAVAILABLE, message, {MADE: None}) from None
            if quantities_at(found, "spec", "hard") != quantities_at({"hard": dict(hard)}, "hard"):
                raise

    def _require_unchanged(self, key: ObjectKey, shown: str | None) -> Manifest | None:
        """Returns the quota. Raises if its limits are no longer those that the tenant was shown."""
        existing = self._accounts.cluster.get(key)
        if shown is not None and shown != version_of(existing):
            raise ApiError(ErrorCode.TERMS_CHANGED, "Someone else has changed this quota since you opened the page.")
        return existing

    def _writable_key(self, account: Account, project: str) -> ObjectKey:
        namespace = self._namespace_of(account, project)
        if project in account.organization.projects:
            message = f"The quota of {project} is declared in a file, so the API cannot change it. Ask the operator."
            raise ApiError(ErrorCode.DECLARED_IN_FILE, message)
        return project_quota_key(namespace)

    def _namespace_of(self, account: Account, project: str) -> str:
        """Returns the project's namespace, after checking in HNC's tree that it belongs to this organization.

        The name alone proves nothing: `acme` with the project `corp` spells the namespace of `acme-corp`.
        """
        namespace = names.project_namespace(account.name, project)
        found = self._accounts.cluster.get(ObjectKey(kinds.NAMESPACE, "", namespace))
        tree = Namespaces([found] if found else [])
        lineage = tree.lineage(namespace) if namespace in tree else []
        # One organization may sit under another. A namespace belongs to the nearest organization above it.
        owners = (name for name in lineage if name == account.name or self._accounts.find(name))
        if account.name in lineage and next(owners) == account.name:
            return namespace
        message = f"{account.name} has no project {quote(project)}. Give its name without the organization's."
        raise ApiError(ErrorCode.NOT_FOUND, message)


def version_of(quota: Manifest | None) -> str:
    """Identifies the quota's limits. Its resourceVersion would not do, because that changes with every pod."""
    return digest_of(dig(quota, "spec", "hard"))


def _in_usual_unit(key: str, limit: Quantity) -> str:
    """Falls back on Kubernetes's own spelling if rounding would change the limit by 1 or more."""
    text = amount(key, limit, places=3)
    with suppress(ValueError):  # Rounding can take the very largest sizes out of range.
        if abs(Quantity.parse(text).value - limit.value) < 1:
            return text
    return str(limit)


def _parse_limits(limits: Mapping[str, object]) -> dict[str, str]:
    hard = {}
    faults = []
    for key, value in limits.items():
        try:
            hard[key] = parse_limit(key, value)
            if key in HNC_NEEDS:
                raise ValueError("could keep the plan's own quota out of the project. Leave this key out.")
        except ValueError as error:
            faults.append(f"hard[{quote(key)}]: {error}")
    if faults:
        raise ApiError(ErrorCode.INVALID_REQUEST, " ".join(faults))
    return as_strings(hard)
