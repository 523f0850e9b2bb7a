"""A namespace and its quota in one program."""

import pulumi
import pulumi_kubernetes as kubernetes

from kubedc_quota import load_catalogue
from kubedc_quota.components import OrganizationQuota

# Without enable_config_map_mutable, a change of the public-IP limit would replace the limit's ConfigMap.
cluster = kubernetes.Provider("cluster", kubeconfig="", enable_config_map_mutable=True)
namespace = kubernetes.core.v1.Namespace(
    "acme", metadata={"name": "acme"}, opts=pulumi.ResourceOptions(provider=cluster)
)

acme = OrganizationQuota(
    "acme",
    catalogue=load_catalogue("../../plans"),
    plan="pro-pool",
    addons={"turbo-x1": 1},
    opts=pulumi.ResourceOptions(provider=cluster, depends_on=[namespace]),
)

pulumi.export("cpu", acme.hard["requests.cpu"])
pulumi.export("status", acme.status)
