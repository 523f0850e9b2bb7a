"""Decides whether an organization may have one more public IP.

The API server stores an object only after its webhooks have answered, so counting what exists would let twenty
requests through at once. So each admitted request gets a reservation until its write has succeeded or failed.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.cluster.eips import public_eips_of
from kubedc_quota.cluster.namespaces import Namespaces
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.fields import parse_count
from kubedc_quota.quota.kinds import Manifest, ObjectKey, dig, labels_of
from kubedc_quota.quota.manifests import eip_quota_key, hrq_key
from kubedc_quota.server.locks import OrganizationLocks

RESERVATION_SECONDS = 40
"""The API server gives up on a write after 34 s, so by then the object exists or never will."""


class _Reservation(NamedTuple):
    eip: ObjectKey
    lineage: list[str]
    until: float


class PublicIps:
    def __init__(self, cluster: Callable[[], Cluster], clock: Callable[[], float] = time.monotonic) -> None:
        self._cluster, self._clock = cluster, clock
        # This is less than the webhook's timeout, so nothing is reserved for a request that the API server has dropped.
        self._locks = OrganizationLocks(timeout_seconds=8)
        self._reservations: defaultdict[str, dict[str, _Reservation]] = defaultdict(dict)
        """The reservations, by the root namespace of the tree and then by the EIp's UID."""

    def admit(self, eip: ObjectKey, uid: str, *, dry_run: bool) -> str | None:
        """Returns the reason for a refusal, or None."""
        lineage = self._lineage(eip.namespace)
        # The limit of every ancestor applies, so an `eip-quota` that a tenant puts in a project raises nothing.
        quotas = {name: quota for name in lineage if (quota := self._quota_in(name))}
        if not quotas:
            return None
        root = lineage[-1]
        with self._locks.locked(root):
            now = self._clock()
            pending = self._reservations[root] = {
                eip_uid: reservation
                for eip_uid, reservation in self._reservations[root].items()
                if reservation.until > now
            }
            for name, quota in reversed(quotas.items()):
                reserved = {reservation.eip for reservation in pending.values() if name in reservation.lineage}
                stored = set(public_eips_of(self._cluster(), name))
                if refusal := self._judge(name, quota, stored - {eip}, reserved - {eip}):
                    return refusal
            if not dry_run:
                pending[uid] = _Reservation(eip, lineage, self._clock() + RESERVATION_SECONDS)
        return None

    def release(self, eip: ObjectKey, uid: str) -> None:
        """Drops the reservation of an EIp that is being deleted. The stored EIp itself counts until it is gone."""
        if (lineage := self._lineage(eip.namespace)) and lineage[-1] in self._reservations:
            with self._locks.locked(lineage[-1]):
                self._reservations[lineage[-1]].pop(uid, None)

    def _lineage(self, namespace: str) -> list[str]:
        found = self._cluster().get(ObjectKey(kinds.NAMESPACE, "", namespace))
        return Namespaces([found] if found else []).lineage(namespace)

    def _quota_in(self, namespace: str) -> Manifest | None:
        quota = self._cluster().get(eip_quota_key(namespace))
        return quota if quota and names.HNC_INHERITED_FROM not in labels_of(quota) else None

    def _judge(self, name: str, quota: Manifest, stored: set[ObjectKey], reserved: set[ObjectKey]) -> str | None:
        try:
            limit = parse_count(dig(quota, "data", names.EIP_LIMIT_KEY))
        except ValueError as error:
            return f"{eip_quota_key(name)}: {names.EIP_LIMIT_KEY}: {error} `quotactl drift --fix` restores it."
        count = len(stored | reserved)
        if count < limit:
            return None
        plan = labels_of(quota).get(names.PLAN_ID, "unknown")
        found = f"Public IP quota exceeded: {name} uses {count} of {limit} on the plan {plan}."
        hrq = self._cluster().get(hrq_key(name))
        state = labels_of(hrq).get(names.SUBSCRIPTION) if hrq else None
        if state in ("suspended", "canceled"):
            return f"{found} Its subscription is {state}; renew it."
        if len(stored) < limit:
            pending = len(reserved - stored)
            return f"{found} That includes {pending} being created; one that fails is free in {RESERVATION_SECONDS} s."
        return f"{found} Delete a public EIp, or change the plan."
