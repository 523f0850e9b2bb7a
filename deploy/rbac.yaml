# This file defines three identities. docs/cluster.md shows how to make a kubeconfig for each.
#   kubedc-quota-preview   previews pull requests. Any branch's CI can use it, so it reads no pod, workload or history.
#   kubedc-quota-reader    also runs quotactl's reports.
#   kubedc-quota-deployer  also runs `pulumi up`.
# If you change platformNamespace or objectStore.namespace, change kube-dc or rook-ceph here too.
apiVersion: v1
kind: ServiceAccount
metadata: {name: kubedc-quota-preview, namespace: kube-dc}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: kubedc-quota-reader, namespace: kube-dc}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: kubedc-quota-deployer, namespace: kube-dc}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: kubedc-quota-preview}
rules:
  - apiGroups: [""]
    resources: [namespaces, limitranges, resourcequotas]
    verbs: [get, list]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [billing-plans, eip-quota]
    verbs: [get, list]
  - apiGroups: [hnc.x-k8s.io]
    resources: [hierarchicalresourcequotas]
    verbs: [get, list]
  - apiGroups: [kube-dc.com]
    resources: [organizations, projects]
    verbs: [get, list]
  # An S3 user's object shows its quota. It does not contain the keys, only the name of their Secret.
  - apiGroups: [ceph.rook.io]
    resources: [cephobjectstoreusers]
    verbs: [get, list]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingadmissionpolicies, validatingadmissionpolicybindings, validatingwebhookconfigurations]
    resourceNames: [kubedc-quota-protection, kubedc-quota-trees, kubedc-quota-eip]
    verbs: [get, list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: kubedc-quota-preview}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedc-quota-preview}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-preview, namespace: kube-dc}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: kubedc-quota-reader}
rules:
  - apiGroups: [""]
    resources: [namespaces, limitranges, resourcequotas, replicationcontrollers]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [billing-plans, eip-quota]
    verbs: [get, list, watch]
  # `doctor` reads this to tell whether Rook lets a claim name any S3 user.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [rook-ceph-operator-config]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes, persistentvolumeclaims, pods, services]
    verbs: [list]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [list]
  - apiGroups: [hnc.x-k8s.io]
    resources: [hierarchicalresourcequotas, hncconfigurations]
    verbs: [get, list, watch]
  - apiGroups: [kube-dc.com]
    resources: [organizations, projects, eips]
    verbs: [get, list, watch]
  - apiGroups: [ceph.rook.io]
    resources: [cephobjectstoreusers]
    verbs: [get, list, watch]
  - apiGroups: [objectbucket.io]
    resources: [objectbucketclaims]
    verbs: [get, list, watch]
  - apiGroups: [apps]
    resources: [deployments, statefulsets, replicasets, daemonsets]
    verbs: [get, list, watch]
  - apiGroups: [batch]
    resources: [cronjobs, jobs]
    verbs: [get, list, watch]
  - apiGroups: [kubevirt.io]
    resources: [virtualmachines]
    verbs: [get, list, watch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingadmissionpolicies, validatingadmissionpolicybindings, validatingwebhookconfigurations]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: kubedc-quota-reader}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedc-quota-reader}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-reader, namespace: kube-dc}
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
---
# Every write is a server-side apply to a fixed name, so even `create` can be restricted to that name.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: kubedc-quota-deployer}
rules:
  - apiGroups: [hnc.x-k8s.io]
    resources: [hierarchicalresourcequotas]
    resourceNames: [plan-quota]
    verbs: [create, patch, delete]
  - apiGroups: [""]
    resources: [limitranges]
    resourceNames: [default-resource-limits]
    verbs: [create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [eip-quota]
    verbs: [create, patch, delete]
  - apiGroups: [""]
    resources: [resourcequotas]
    resourceNames: [project-quota]
    verbs: [create, patch, delete]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingadmissionpolicies, validatingadmissionpolicybindings, validatingwebhookconfigurations]
    resourceNames: [kubedc-quota-protection, kubedc-quota-trees, kubedc-quota-eip]
    verbs: [create, patch]
  # The binding kubedc-quota-trees names the plan's LimitRange as its parameter. In a first run, the policy that gives
  # the parameter's kind may not exist yet. The API server then requires `get` on that name for every kind.
  - apiGroups: ["*"]
    resources: ["*"]
    resourceNames: [default-resource-limits]
    verbs: [get]
  # These rights stop and restore workloads.
  - apiGroups: [apps]
    resources: [deployments, statefulsets, replicasets, daemonsets]
    verbs: [patch]
  - apiGroups: [""]
    resources: [replicationcontrollers]
    verbs: [patch]
  - apiGroups: [batch]
    resources: [cronjobs, jobs]
    verbs: [patch]
  - apiGroups: [kubevirt.io]
    resources: [virtualmachines, virtualmachineinstances]
    verbs: [patch]
  # A virtual machine with `runStrategy: Manual` starts only when this subresource is called.
  - apiGroups: [subresources.kubevirt.io]
    resources: [virtualmachines/start]
    verbs: [update]
  # This blocks uploads to a claim's bucket under objectStore.blockClaims, and unblocks any claim that a run blocked.
  - apiGroups: [objectbucket.io]
    resources: [objectbucketclaims]
    verbs: [patch]
  # For evictWhenCanceled. A pod is deleted where a PodDisruptionBudget refuses its eviction.
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [""]
    resources: [pods]
    verbs: [delete]
  # Pulumi's provider follows the events of what it writes.
  - apiGroups: [""]
    resources: [events]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: kubedc-quota-deployer}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedc-quota-deployer}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: kubedc-quota-deployer, namespace: kube-dc}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [billing-plans, kubedc-quota-writers]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: kubedc-quota-deployer, namespace: kube-dc}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedc-quota-deployer}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
---
# This ConfigMap has what all writers share, such as the brake's count. A preview reads it to tell which changes the
# brake would block.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: kubedc-quota-writers-reader, namespace: kube-dc}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [kubedc-quota-writers]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: kubedc-quota-writers-reader, namespace: kube-dc}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedc-quota-writers-reader}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-preview, namespace: kube-dc}
  - {kind: ServiceAccount, name: kubedc-quota-reader, namespace: kube-dc}
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
  - {kind: ServiceAccount, name: kubedc-quota-server, namespace: kube-dc}
---
# The histories are the ConfigMaps named quota-history.* in the platform's namespace.
# RBAC cannot match a prefix. So these identities can read every ConfigMap there, and the policy below confines the writes.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: kubedc-quota-history-reader, namespace: kube-dc}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: kubedc-quota-history-reader, namespace: kube-dc}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedc-quota-history-reader}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-reader, namespace: kube-dc}
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
  - {kind: ServiceAccount, name: kubedc-quota-server, namespace: kube-dc}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: kubedc-quota-history}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [configmaps], operations: [CREATE, UPDATE]}
  matchConditions:
    - name: deployer
      expression: >-
        request.namespace == 'kube-dc' && request.userInfo.username == 'system:serviceaccount:kube-dc:kubedc-quota-deployer'
  validations:
    - expression: >-
        object.metadata.name in ['billing-plans', 'kubedc-quota-writers'] || object.metadata.name.startsWith('quota-history.')
      message: In this namespace, kubedc-quota may write only the catalogue, the histories and kubedc-quota-writers.
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: kubedc-quota-history}
spec: {policyName: kubedc-quota-history, validationActions: [Deny]}
---
# There is no `delete`, because a history is kept after its organization has left.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: kubedc-quota-history-writer, namespace: kube-dc}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: kubedc-quota-history-writer, namespace: kube-dc}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedc-quota-history-writer}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
---
# There is no `delete`, because an S3 user has its tenant's keys. Without Rook, leave out these last two objects.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: kubedc-quota-deployer, namespace: rook-ceph}
rules:
  - apiGroups: [ceph.rook.io]
    resources: [cephobjectstoreusers]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: kubedc-quota-deployer, namespace: rook-ceph}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedc-quota-deployer}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
