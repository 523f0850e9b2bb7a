"""A project's own quota. Nothing here writes any object but `project-quota`, or outside the caller's projects."""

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
"""Each limit as it was typed into the console, in JSON. Kubernetes itself keeps 2.5 as 2500m."""


@dataclass(frozen=True)
class ProjectQuotas:
    namespace: str
    declared: bool
    organization_quota: Manifest | None
    project_quota: Manifest | None
    limit_range: Manifest | None
    inherited_quota: Manifest | None
    """HNC's, which measures the project even where it has no quota of its own."""

    @property
    def used(self) -> dict[str, Quantity]:
        inherited = quantities_at(self.inherited_quota, "status", "used")
        return inherited | quantities_at(self.project_quota, "status", "used")

    @property
    def as_typed(self) -> dict[str, str]:
        """Its own limits. One that was set elsewhere is in the limit's usual unit, if that says it exactly."""
        hard, found = quantities_at(self.project_quota, "spec", "hard"), {}
        for key, limit in hard.items():
            text = amount(key, limit, places=3)
            found[key] = str(limit)
            with suppress(ValueError):  # Rounding can take the very largest sizes out of range.
                found[key] = text if abs(Quantity.parse(text).value - limit.value) < 1 else found[key]
        # A tenant can write anything into the annotation, and can change a limit and leave its spelling.
        with suppress(ValueError, AttributeError, RecursionError):
            typed = json.loads(annotations_of(self.project_quota).get(AS_TYPED, "{}")) if self.project_quota else {}
            found |= {key: str(text) for key, text in typed.items() if parse_limit(key, text) == hard.get(key)}
        return found


class Projects:
    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts
        self._locks = OrganizationLocks(timeout_seconds=20)

    def read(self, account: Account, project: str) -> ProjectQuotas:
        cluster, namespace = self._accounts.cluster, self._namespace_of(account, project)
        return ProjectQuotas(
            namespace,
            project in account.organization.projects,
            cluster.get(hrq_key(account.name)),
            cluster.get(project_quota_key(namespace)),
            cluster.get(limit_range_key(namespace)),
            next(cluster.list(Query(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA)), None),
        )

    def set_quota(self, account: Account, project: str, limits: Mapping[str, object], shown: str | None = None) -> None:
        """With `shown`, which the console gives, only if `version_of` still gives that."""
        cluster, key, hard = self._accounts.cluster, self._writable(account, project), _parse_limits(limits)
        typed = {} if shown is None else {"annotations": {AS_TYPED: json.dumps(dict(limits))}}
        with self._locks.hold(account.name):
            existing = self._as_shown(key, shown)
            try:
                with self._making(key, hard):
                    if existing:
                        dropped = dict.fromkeys(dig(existing, "spec", "hard") or ())
                        # With our owner label, the Pulumi program would remove it as no longer listed.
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
        key = self._writable(account, project)
        with self._locks.hold(account.name):
            self._as_shown(key, shown)
            with self._making(key, {}):
                self._accounts.cluster.delete(key)
        log.info("Removed %s", key)

    @contextmanager
    def _making(self, key: ObjectKey, hard: Mapping[str, str]) -> Iterator[None]:
        """A write may have arrived, and only its reply be lost. So a failure counts only once it is confirmed."""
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

    def _as_shown(self, key: ObjectKey, shown: str | None) -> Manifest | None:
        if shown not in (None, version_of(existing := self._accounts.cluster.get(key))):
            raise ApiError(ErrorCode.TERMS_CHANGED, "Someone else has changed this quota since you opened the page.")
        return existing

    def _writable(self, account: Account, project: str) -> ObjectKey:
        namespace = self._namespace_of(account, project)
        if project in account.organization.projects:
            message = f"The quota of {project} is declared in a file, so the API cannot change it. Ask the operator."
            raise ApiError(ErrorCode.DECLARED_IN_FILE, message)
        return project_quota_key(namespace)

    def _namespace_of(self, account: Account, project: str) -> str:
        """The name proves nothing: `acme` with the project `corp` spells the namespace of `acme-corp`."""
        namespace = names.project_namespace(account.name, project)
        found = self._accounts.cluster.get(ObjectKey(kinds.NAMESPACE, "", namespace))
        tree = Namespaces([found] if found else [])
        lineage = tree.lineage(namespace) if namespace in tree else []
        # The nearest organization owns it: one that sits under another keeps its namespaces to itself.
        owners = (name for name in lineage if name == account.name or self._accounts.find(name))
        if account.name in lineage and next(owners) == account.name:
            return namespace
        message = f"{account.name} has no project {quote(project)}. Give its name without the organization's."
        raise ApiError(ErrorCode.NOT_FOUND, message)


def version_of(quota: Manifest | None) -> str:
    """Its own resourceVersion also changes with every pod."""
    return digest_of(dig(quota, "spec", "hard"))


def _parse_limits(limits: Mapping[str, object]) -> dict[str, str]:
    hard, faults = {}, []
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
