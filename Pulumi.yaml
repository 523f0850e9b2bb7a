name: kubedc-quota
description: Kube-DC billing plans as enforced Kubernetes quotas
requiredPulumiVersion: ">=3.260.0"
runtime:
  name: python
  options:
    toolchain: pip
    virtualenv: .venv

# No backend is named here, so that one stack's state cannot end up in another stack's backend.
# The settings are not declared here, because Pulumi would want a default for each, and those defaults would override
# the program's own after an upgrade. Set them in the stack's file. docs/configuration.md lists them.
config:
  pulumi:disable-default-providers:
    value: [kubernetes]
