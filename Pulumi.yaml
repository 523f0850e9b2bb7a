name: kubedc-quota
description: Kube-DC billing plans as enforced Kubernetes quotas
requiredPulumiVersion: ">=3.260.0"
runtime:
  name: python
  options:
    toolchain: pip
    virtualenv: .venv

# No backend is named here, so that no stack can end up in another's.
# The settings are not declared here, because Pulumi would want a default for each, and this copy would then outlive
# the program's own. Set them in the stack's file. docs/configuration.md lists them.
config:
  pulumi:disable-default-providers:
    value: [kubernetes]
