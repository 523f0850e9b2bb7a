"""`make demo`: deploys the example organizations onto pretend nodes, then fills one quota until a pod is refused."""

import subprocess
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from kubedc_quota.apply.tuning import FAST_SETTINGS
from kubedc_quota.cluster.client import Cluster, ClusterError, ConflictError, Query
from kubedc_quota.cluster.nodes import NODE
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import ObjectKey, dig
from kubedc_quota.run.fleet import connect, load_fleet
from kubedc_quota.sources.stack import stack_from_project
from tools import ROOT, ToolError, say
from tools.sandbox.tenants import create_tenant, pod_spec

STACK = "sandbox"
PROJECTS = ("dev", "prod")
NODES = {f"node-{number}": {"cpu": "24", "memory": "96Gi", "pods": "250"} for number in (1, 2, 3)}


class App(NamedTuple):
    replicas: int
    cpu: str
    memory: str
    storage: str = ""
    is_public: bool = False


APPS = {
    "acme-corp-dev": App(2, "500m", "1Gi", "10Gi"),
    "acme-corp-prod": App(6, "1", "3Gi", "90Gi", is_public=True),
    "big-data-dev": App(2, "1", "6Gi", "40Gi", is_public=True),
    "big-data-prod": App(8, "1500m", "6Gi", "250Gi", is_public=True),
    "card-expired-prod": App(3, "500m", "1Gi", "25Gi", is_public=True),
    "fresh-start-dev": App(1, "100m", "256Mi", "5Gi"),
    "late-payer-prod": App(2, "500m", "1Gi"),
    "moving-on-prod": App(4, "500m", "2Gi", "30Gi"),
    "on-hold-prod": App(1, "250m", "512Mi"),
}


def main() -> None:
    stack = stack_from_project(STACK, ROOT)
    cluster = connect(stack.settings)
    say("Creating nodes, and the tenants' namespaces and workloads.")
    for name, size in NODES.items():
        with suppress(ConflictError):
            cluster.create(NODE, {"metadata": {"name": name}, "status": {"allocatable": size, "capacity": size}})
    for name in load_fleet(stack, datetime.now(UTC)).entitlements:
        create_tenant(cluster, name, PROJECTS, annotations={})
    for namespace, app in APPS.items():
        _deploy(cluster, namespace, app)
    say("Running pulumi up.")
    tuning = [f"{name}={value}" for name, value in FAST_SETTINGS.items()]
    for command in (
        ["stack", "select", "--create", STACK],
        ["up", "--yes", "--skip-preview", "--continue-on-error", "--suppress-outputs"],
    ):
        if subprocess.run(["env", *tuning, "pulumi", "--non-interactive", *command], cwd=ROOT).returncode:
            raise ToolError("Pulumi failed; see above.")

    say("fresh-start is on dev-pool, with 4300m of CPU for its two projects together. Starting pods of 2 CPUs:")
    for project in ("dev", "prod", "prod"):
        namespace = names.project_namespace("fresh-start", project)
        _await_quota(cluster, namespace)
        pod = {"metadata": {"generateName": "app-", "namespace": namespace}, "spec": pod_spec("2", "1Gi")}
        try:
            print(f"{namespace}: admitted {cluster.create(kinds.POD, pod)['metadata']['name']}")
        except ClusterError as error:
            print(f"{namespace}: {error}")
    say(f"Now try `quotactl usage --stack {STACK}`, or `pulumi preview`.")


def _deploy(cluster: Cluster, namespace: str, app: App) -> None:
    labels = {"app": "web"}
    template = {"metadata": {"labels": labels}, "spec": pod_spec(app.cpu, app.memory)}
    spec = {"replicas": app.replicas, "selector": {"matchLabels": labels}, "template": template}
    with suppress(ConflictError):
        cluster.create(kinds.DEPLOYMENT, {"metadata": {"name": "web", "namespace": namespace}, "spec": spec})
    if app.storage:
        claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": app.storage}}}
        cluster.apply(ObjectKey(kinds.CLAIM, namespace, "data"), {"spec": claim})
    if app.is_public:
        cluster.apply(ObjectKey(kinds.EIP, namespace, "web"), {"spec": {"externalNetworkType": "public"}})


def _await_quota(cluster: Cluster, namespace: str) -> None:
    for _ in range(300):
        quotas = cluster.list(Query(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA))
        if any(dig(quota, "status", "used") for quota in quotas):
            return
        time.sleep(0.2)
    raise ToolError(f"HNC made no quota in {namespace}. See hnc-manager.log in $KUBEDC_SANDBOX.")


if __name__ == "__main__":
    main()
