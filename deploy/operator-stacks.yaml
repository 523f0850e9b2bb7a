# Two shards of prod as Stacks of the Pulumi Kubernetes Operator (v2), on top of rbac.yaml.
# Set projectRepo and backend, and commit a Pulumi.prod-<i>.yaml for each shard (docs/sharding.md).
# The operator's workspace pods check the operator's token, which needs this role.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: kubedc-quota-workspace}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "system:auth-delegator"}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
---
apiVersion: pulumi.com/v1
kind: Stack
metadata: {name: kubedc-quota-prod-1, namespace: kube-dc}
spec:
  stack: prod-1
  serviceAccountName: kubedc-quota-deployer
  projectRepo: https://git.example.com/platform/billing.git
  branch: main
  backend: s3://example-pulumi-state
  config:
    kubedc-quota:shard: 1/2
    kubedc-quota:context: ""
  # Grace periods end by the clock, so it must run again without a new commit.
  continueResyncOnCommitMatch: true
  resyncFrequencySeconds: 900
  refresh: true
  envRefs:
    PULUMI_CONFIG_PASSPHRASE: {type: Secret, secret: {name: kubedc-quota-backend, key: PULUMI_CONFIG_PASSPHRASE}}
    PULUMI_PARALLEL_DIFF: {type: Literal, literal: {value: "true"}}
    PULUMI_SKIP_CHECKPOINTS: {type: Literal, literal: {value: "true"}}
---
apiVersion: pulumi.com/v1
kind: Stack
metadata: {name: kubedc-quota-prod-2, namespace: kube-dc}
spec:
  stack: prod-2
  serviceAccountName: kubedc-quota-deployer
  projectRepo: https://git.example.com/platform/billing.git
  branch: main
  backend: s3://example-pulumi-state
  config:
    kubedc-quota:shard: 2/2
    kubedc-quota:context: ""
  continueResyncOnCommitMatch: true
  resyncFrequencySeconds: 900
  refresh: true
  envRefs:
    PULUMI_CONFIG_PASSPHRASE: {type: Secret, secret: {name: kubedc-quota-backend, key: PULUMI_CONFIG_PASSPHRASE}}
    PULUMI_PARALLEL_DIFF: {type: Literal, literal: {value: "true"}}
    PULUMI_SKIP_CHECKPOINTS: {type: Literal, literal: {value: "true"}}
