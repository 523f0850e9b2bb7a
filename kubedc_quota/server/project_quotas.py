"""A project's own quota. Nothing here writes any object but `project-quota`, or outside the caller's projects."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus

from kubedc_quota.cluster.client import ClusterError, Query
from kubedc_quota.cluster.namespaces import Namespaces
from kubedc_quota.errors import quote
from kubedc_quota.history.store import digest_of
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig
from kubedc_quota.quota.manifests import as_strings, hrq_key, limit_range_key, project_quota_key
from kubedc_quota.quota.quota_keys import HNC_NEEDS, parse_limit
from kubedc_quota.server.accounts import Account, Accounts
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.locks import OrganizationLocks

log = logging.getLogger(__name__)

PROJECT_PATTERN = r"^[a-z0-9][a-z0-9-]{0,62}$"


@dataclass(frozen=True)
class ProjectQuotas:
    namespace: str
    declared: bool
    organization_quota: Manifest | None
    project_quota: Manifest | None
    limit_range: Manifest | None
    inherited_quota: Manifest | None
    """HNC's, which measures the project even where it has no quota of its own."""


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
        """With `shown`, only if `version_of` still gives that."""
        cluster, key, hard = self._accounts.cluster, self._writable(account, project), _parse_limits(limits)
        with self._locks.hold(account.name):
            try:
                if existing := self._as_shown(key, shown):
                    dropped = dict.fromkeys(dig(existing, "spec", "hard") or ())
                    # With our owner label, the Pulumi program would remove it as no longer listed.
                    metadata = {"labels": {names.OWNER: None}}
                    cluster.patch(key, {"metadata": metadata, "spec": {"hard": {**dropped, **hard}}})
                else:
                    cluster.apply(key, {"spec": {"hard": hard}})
            except ClusterError as error:
                if error.status != HTTPStatus.UNPROCESSABLE_ENTITY:
                    raise
                raise ApiError(ErrorCode.INVALID_REQUEST, str(error)) from None
        log.info("Set %s to %s", key, hard)

    def remove_quota(self, account: Account, project: str, shown: str | None = None) -> None:
        key = self._writable(account, project)
        with self._locks.hold(account.name):
            self._as_shown(key, shown)
            self._accounts.cluster.delete(key)
        log.info("Removed %s", key)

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
