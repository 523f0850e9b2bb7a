"""A fleet's settings and clock as plain data, from which another process loads the same fleet."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kubedc_quota.cluster.client import Cluster
from kubedc_quota.quota.fields import format_time, parse_time
from kubedc_quota.quota.settings import Settings
from kubedc_quota.rollout.fleet import Fleet, connect, load_fleet
from kubedc_quota.sources.stack import Stack


def source_of(settings: Settings, cluster: Cluster, now: datetime | None) -> dict[str, Any]:
    """Without `now`, each process reads its own clock, and the same run twice has the same inputs."""
    values = settings.model_dump(by_alias=True, exclude_defaults=True, exclude={"shard"}, warnings=False)
    values |= {"shard": str(settings.shard), "clusterId": cluster.uid}
    return {"settings": values, **({"now": format_time(now)} if now else {})}


def load_source(source: dict[str, Any]) -> tuple[Fleet, Cluster]:
    """Pulumi starts the program and its dynamic provider in the folder that the paths start from."""
    settings = Settings.model_validate(source["settings"])
    now = parse_time(source["now"]) if "now" in source else datetime.now(UTC)
    cluster = connect(settings)
    return load_fleet(Stack("", Path.cwd(), settings), now, cluster), cluster
