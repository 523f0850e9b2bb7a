"""The stack's own Kubernetes provider, which writes to the cluster that was planned or renders to a folder."""

import inspect
from typing import Any

import pulumi
import pulumi_kubernetes as kubernetes

from kubedc_quota.run.change_set import ChangeSet
from kubedc_quota.run.resources import PROVIDER_NAME

# The default of 50 requests a second makes a large fleet wait. The API server paces clients by itself.
_REQUESTS_PER_SECOND = 500


def kubernetes_provider(change_set: ChangeSet, opts: pulumi.ResourceOptions | None = None) -> kubernetes.Provider:
    settings = change_set.fleet.settings
    options: dict[str, Any]
    if change_set.connection:
        options = {
            "context": settings.context or None,
            # With this, a new address or CA only updates the provider. Without it, every object would be replaced.
            "cluster_identifier": change_set.cluster.uid,
            "kube_client_settings": {"qps": _REQUESTS_PER_SECOND, "burst": 2 * _REQUESTS_PER_SECOND},
        }
        # From provider 4.29, adopting an object needs this option. The guards have already decided which are ours.
        if "upsert_existing_objects" in inspect.signature(kubernetes.ProviderArgs).parameters:
            options["upsert_existing_objects"] = True
    else:
        options = {"render_yaml_to_directory": settings.render_to}
        # Even to render, the provider contacts the cluster in $KUBECONFIG, and it accepts no kubeconfig in that mode.
        # So it gets the value of PATH as KUBECONFIG, because PATH is always set and never names a kubeconfig.
        opts = pulumi.ResourceOptions.merge(opts, pulumi.ResourceOptions(env_var_mappings={"PATH": "KUBECONFIG"}))
    # The kubeconfig is empty, or the SDK would copy $KUBECONFIG into the state.
    return kubernetes.Provider(
        PROVIDER_NAME, opts, kubeconfig="", enable_config_map_mutable=True, enable_server_side_apply=True, **options
    )
