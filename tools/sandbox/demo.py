"""`make demo`: deploys dev's organizations into the sandbox, then fills one's quota until a pod is refused."""

import subprocess
import time
from datetime import UTC, datetime

from kubedc_quota.cluster.client import Cluster, ClusterError, Query
from kubedc_quota.engine.tuning import FAST_SETTINGS
from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.kinds import dig
from kubedc_quota.rollout.fleet import connect, load_fleet
from kubedc_quota.sources.stack import stack_from_project
from tools import ROOT, ToolError, say
from tools.sandbox.tenants import create_tenant, pod_spec

STACK = "sandbox"
PROJECTS = ("dev", "prod")


def main() -> None:
    stack = stack_from_project(STACK, ROOT)
    cluster = connect(stack.settings)
    say("Creating the tenants' namespaces.")
    for name in load_fleet(stack, datetime.now(UTC)).entitlements:
        create_tenant(cluster, name, PROJECTS, annotations={})
    say("Running pulumi up.")
    tuning = [f"{name}={value}" for name, value in FAST_SETTINGS.items()]
    for command in (["stack", "select", "--create", STACK], ["up", "--yes", "--skip-preview", "--suppress-outputs"]):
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


def _await_quota(cluster: Cluster, namespace: str) -> None:
    for _ in range(300):
        if any(
            dig(each, "status", "used")
            for each in cluster.list(Query(kinds.RESOURCE_QUOTA, namespace, names.HNC_QUOTA))
        ):
            return
        time.sleep(0.2)
    raise ToolError(f"HNC made no quota in {namespace}. See hnc-manager.log in $KUBEDC_SANDBOX.")


if __name__ == "__main__":
    main()
