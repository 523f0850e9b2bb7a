# Runs two shards of prod as Stacks of the Pulumi Kubernetes Operator (2.2 or later). Apply rbac.yaml first.
# Set projectRepo and backend, and commit a Pulumi.prod-<i>.yaml for each shard (docs/performance.md).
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
  # Grace periods end as time passes, so the Stack must run again even without a new commit.
  continueResyncOnCommitMatch: true
  resyncFrequencySeconds: 900
  retryMaxBackoffDurationSeconds: 900
  # Otherwise one organization's failed write ends the run for all of them.
  updateTemplate:
    spec: {continueOnError: true}
  # The operator's default is the latest Pulumi, which would change with no commit.
  workspaceTemplate:
    spec: {image: "pulumi/pulumi:3.260.0-nonroot"}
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
  retryMaxBackoffDurationSeconds: 900
  updateTemplate:
    spec: {continueOnError: true}
  workspaceTemplate:
    spec: {image: "pulumi/pulumi:3.260.0-nonroot"}
  envRefs:
    PULUMI_CONFIG_PASSPHRASE: {type: Secret, secret: {name: kubedc-quota-backend, key: PULUMI_CONFIG_PASSPHRASE}}
    PULUMI_PARALLEL_DIFF: {type: Literal, literal: {value: "true"}}
    PULUMI_SKIP_CHECKPOINTS: {type: Literal, literal: {value: "true"}}
---
# After three failed updates in a row, the operator stops until the next commit, and no grace period ends meanwhile.
# A new value in the annotation pulumi.com/reconciliation-request starts it again, so this CronJob sets one every hour.
# Name each Stack here and in the Role below.
apiVersion: batch/v1
kind: CronJob
metadata: {name: kubedc-quota-retry, namespace: kube-dc}
spec:
  schedule: "17 * * * *"
  concurrencyPolicy: Replace
  jobTemplate:
    spec:
      template:
        spec:
          serviceAccountName: kubedc-quota-retry
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: retry
              # Pulumi's full image, which the operator's workspaces also use, has kubectl.
              image: pulumi/pulumi:3.260.0-nonroot
              command:
                - kubectl
                - annotate
                - --overwrite
                - --namespace=kube-dc
                - stacks.pulumi.com
                - kubedc-quota-prod-1
                - kubedc-quota-prod-2
                - pulumi.com/reconciliation-request=$(POD)
              env:
                - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
              resources: {requests: {cpu: 10m, memory: 64Mi}, limits: {memory: 256Mi}}
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: kubedc-quota-retry, namespace: kube-dc}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: kubedc-quota-retry, namespace: kube-dc}
rules:
  - apiGroups: [pulumi.com]
    resources: [stacks]
    resourceNames: [kubedc-quota-prod-1, kubedc-quota-prod-2]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: kubedc-quota-retry, namespace: kube-dc}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedc-quota-retry}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-retry, namespace: kube-dc}
