# Runs `quotactl watch` for one stack. Apply rbac.yaml first. With shards, run one such Deployment for each shard's stack.
# It runs beside CI's `pulumi up`, which keeps the state, so it needs none of the backend's secrets.
# Its settings come from the image's Pulumi.yaml and stack file: build a new image when they change.
# With `organizations: cluster` it follows the catalogue that `up` publishes, so a new plan needs no new image.
# With organizations in files it reads those and the plans from the image, and needs the setting clusterId.
apiVersion: apps/v1
kind: Deployment
metadata: {name: kubedc-quota-watch-prod, namespace: kube-dc}
spec:
  # If you add a second replica, it stands by, and takes over when the Lease expires.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: kubedc-quota-watch, app.kubernetes.io/instance: prod}
  template:
    metadata:
      labels: {app.kubernetes.io/name: kubedc-quota-watch, app.kubernetes.io/instance: prod}
    spec:
      serviceAccountName: kubedc-quota-deployer
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: watch
          image: kubedc-quota:latest
          # A pod has no kubeconfig, and so no context; clusterId still pins the cluster.
          args: [watch, --stack=prod, --set=context=, --host=0.0.0.0, --port=9464, --metrics-token-file=/metrics/token]
          ports:
            - {name: metrics, containerPort: 9464}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            initialDelaySeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: metrics-token, mountPath: /metrics, readOnly: true}
      volumes:
        - name: metrics-token
          secret: {secretName: kubedc-quota-metrics}
---
# This is the token that Prometheus must send. Kubernetes fills the Secret in, so nobody has to make a token.
# The account is bound to no role, because a scrape sends the token over plain HTTP.
apiVersion: v1
kind: ServiceAccount
metadata: {name: kubedc-quota-metrics, namespace: kube-dc}
automountServiceAccountToken: false
---
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: kubedc-quota-metrics
  namespace: kube-dc
  annotations: {kubernetes.io/service-account.name: kubedc-quota-metrics}
---
# watch writes suspended-at and the state canceled to an Organization's annotations.
# Kube-DC's policy allows that for service accounts in kube-dc.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: kubedc-quota-watch}
rules:
  - apiGroups: [kube-dc.com]
    resources: [organizations]
    verbs: [patch]
  # Events on each Organization. Without this right, watch goes on and emits none.
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: kubedc-quota-watch}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedc-quota-watch}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: kubedc-quota-watch, namespace: kube-dc}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: kubedc-quota-watch, namespace: kube-dc}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedc-quota-watch}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-deployer, namespace: kube-dc}
