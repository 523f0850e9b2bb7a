"""Grants: capacity that an operator gives one organization on top of its plan, free of charge."""

from collections.abc import Iterable
from datetime import datetime

from kubedc_quota.quota.fields import Allowance, Count, Cpu, End, Gibibytes, Model, Text, format_time
from kubedc_quota.quota.quantity import GI, Quantity

MAX_GRANTS = 100


class Grant(Model):
    cpu: Cpu | None = None
    memory: Allowance | None = None
    storage: Allowance | None = None
    object_storage: Gibibytes | None = None
    """S3 quota in Gi."""
    public_ips: Count | None = None
    until: End | None = None
    """When the grant ends. A date alone means the end of that day, in UTC. If left out, the grant never ends."""
    reason: Text = ""

    @property
    def amounts(self) -> dict[str, Quantity]:
        """The amounts above 0, by the name of their field in a file."""
        amounts = {
            "cpu": self.cpu,
            "memory": self.memory,
            "storage": self.storage,
            "objectStorage": Quantity.of((self.object_storage or 0) * GI, binary=True),
            "publicIps": Quantity.of(self.public_ips or 0),
        }
        return {name: amount for name, amount in amounts.items() if amount and amount.value}

    def has_ended(self, now: datetime) -> bool:
        return self.until is not None and now >= self.until

    def terms(self) -> dict[str, str]:
        """The grant as a file would state it. The reason is left out, because it is the operator's private note."""
        terms = {name: str(amount) for name, amount in self.amounts.items()}
        terms |= {"objectStorage": str(self.object_storage)} if self.object_storage else {}
        terms |= {"publicIps": str(self.public_ips)} if self.public_ips else {}
        return terms | ({"until": format_time(self.until)} if self.until else {})

    def __str__(self) -> str:
        return ", ".join(f"{name} {amount}" for name, amount in self.amounts.items()) or "nothing"


def running(grants: Iterable[Grant], now: datetime) -> tuple[Grant, ...]:
    return tuple(grant for grant in grants if grant.amounts and not grant.has_ended(now))
