"""The CRDs, identities and webhooks that the sandbox installs."""

from pathlib import Path
from typing import Any

import yaml

from kubedc_quota.quota import kinds
from kubedc_quota.quota.kinds import Kind, Manifest
from tools import ROOT

UPSTREAM_CRDS = ROOT.parent / "shared" / "upstream" / "crds"

_THIRD_PARTY_KINDS = (
    kinds.S3_USER,
    kinds.ORGANIZATION,
    kinds.EIP,
    kinds.PROJECT,
    kinds.VIRTUAL_MACHINE,
    kinds.BUCKET_CLAIM,
)


def crds(hnc_config: Path) -> list[Manifest]:
    """HNC's CRDs, and those of Kube-DC, Rook and KubeVirt. A CRD that UPSTREAM_CRDS lacks gets a minimal stand-in."""
    found = [crd for file in sorted((hnc_config / "crd" / "bases").iterdir()) for crd in _documents(file)]
    for kind in _THIRD_PARTY_KINDS:
        real = UPSTREAM_CRDS / f"{kind.group}_{kind.plural}.yaml"
        found += _documents(real) if real.is_file() else [minimal_crd(kind)]
    return found


def identities() -> list[Manifest]:
    """The service accounts and roles that we ship in deploy/rbac.yaml and deploy/watch.yaml."""
    shipped = [document for name in ("rbac.yaml", "watch.yaml") for document in _documents(ROOT / "deploy" / name)]
    return [document for document in shipped if document["kind"] != kinds.DEPLOYMENT.name]


def minimal_crd(kind: Kind) -> Manifest:
    version = {
        "name": kind.api_version.rpartition("/")[2],
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "schema": {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}},
    }
    names = {"kind": kind.name, "plural": kind.plural}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": kind.resource},
        "spec": {"group": kind.group, "scope": "Namespaced", "names": names, "versions": [version]},
    }


def hnc_webhooks(hnc_config: Path, port: int, ca_bundle: str, *, hrq: bool) -> list[Manifest]:
    """HNC's webhooks as its kustomization would build them, but with addresses on loopback."""
    configurations = {document["kind"]: document for document in _documents(hnc_config / "webhook" / "manifests.yaml")}
    patch_folders = ["webhook", "variants/hrq"] if hrq else ["webhook"]
    for folder in patch_folders:
        [patch] = _documents(hnc_config / folder / "webhook_patch.yaml")
        hooks = {hook["name"]: hook for hook in configurations[patch["kind"]]["webhooks"]}
        for hook in patch["webhooks"]:
            hooks.setdefault(hook["name"], {}).update(hook)
        configurations[patch["kind"]]["webhooks"] = list(hooks.values())
    for configuration in configurations.values():
        configuration["metadata"] = {"name": f"hnc-{configuration['metadata']['name']}"}
        for hook in configuration["webhooks"]:
            path = hook["clientConfig"]["service"]["path"]
            hook["clientConfig"] = {"url": f"https://127.0.0.1:{port}{path}", "caBundle": ca_bundle}
            # HNC's own timeout of two seconds is too short when HNC shares a CPU with the tests.
            hook["timeoutSeconds"] = 20
    return list(configurations.values())


def _documents(path: Path) -> list[Any]:
    return [document for document in yaml.load_all(path.read_text(), yaml.CSafeLoader) if document]
