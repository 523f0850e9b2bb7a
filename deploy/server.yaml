# `quotactl serve`: the billing API and the public-IP webhook. It needs two Secrets, which docs/server.md describes:
# kubedc-quota-server (its environment) and kubedc-quota-server-tls (the webhook's certificate).
apiVersion: apps/v1
kind: Deployment
metadata: {name: kubedc-quota-server, namespace: kube-dc}
spec:
  # There must be exactly one pod, even during an update. The reservations of public IPs and each organization's lock
  # on purchases are in memory. A second pod could hand out the same last address, or let a double click buy twice.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: kubedc-quota-server}
  template:
    metadata:
      labels: {app.kubernetes.io/name: kubedc-quota-server}
    spec:
      serviceAccountName: kubedc-quota-server
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: kubedc-quota:latest
          args:
            - serve
            - --stack=prod
            # A pod has no kubeconfig, and so no context; clusterId still pins the cluster.
            - --set=context=
            # The server reads the catalogue that the stack published, so that it sells only what can be enforced.
            - --plans=cluster
            - --host=0.0.0.0
            - --port=8080
            - --admission-port=8443
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
          envFrom:
            - secretRef: {name: kubedc-quota-server}
          ports:
            - {name: api, containerPort: 8080}
            - {name: admission, containerPort: 8443}
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            initialDelaySeconds: 15
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: kubedc-quota-server-tls}
---
# Point the Ingress at this Service.
apiVersion: v1
kind: Service
metadata: {name: kubedc-quota-api, namespace: kube-dc}
spec:
  selector: {app.kubernetes.io/name: kubedc-quota-server}
  ports:
    - {name: api, port: 80, targetPort: api}
---
# The public-IP webhook, which answers only the API server.
apiVersion: v1
kind: Service
metadata: {name: kubedc-quota-server, namespace: kube-dc}
spec:
  selector: {app.kubernetes.io/name: kubedc-quota-server}
  ports:
    - {name: admission, port: 443, targetPort: admission}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: kubedc-quota-server, namespace: kube-dc}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: kubedc-quota-server}
rules:
  - apiGroups: [kube-dc.com]
    resources: [organizations]
    # With no payment provider, leave out `patch`.
    verbs: [get, patch]
  # The list tells a real organization's first token from a flood of guessed names. The sync with Stripe needs it too.
  - apiGroups: [kube-dc.com]
    resources: [organizations]
    verbs: [list]
  - apiGroups: [""]
    resources: [resourcequotas]
    resourceNames: [project-quota]
    verbs: [get, create, patch, delete]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [billing-plans, eip-quota]
    verbs: [get, list]
  - apiGroups: [""]
    resources: [limitranges]
    resourceNames: [default-resource-limits]
    verbs: [get]
  - apiGroups: [hnc.x-k8s.io]
    resources: [hierarchicalresourcequotas]
    verbs: [get, list]
  # The witness is a second webhook configuration, by which the webhook recognizes the API server.
  # The policy below confines this write.
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations]
    resourceNames: [kubedc-quota-eip]
    verbs: [get]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations]
    resourceNames: [kubedc-quota-eip-witness]
    verbs: [get, create, patch]
  # These rights read an organization's usage, and check whether it fits another plan.
  - apiGroups: [""]
    resources: [persistentvolumeclaims, pods, resourcequotas]
    verbs: [list]
  - apiGroups: [kube-dc.com]
    resources: [eips]
    verbs: [list]
  # Optional: without these, the status leaves out Rook's answer, and a change of plan is not checked against CronJobs.
  - apiGroups: [ceph.rook.io]
    resources: [cephobjectstoreusers]
    verbs: [get]
  - apiGroups: [apps, batch]
    resources: [deployments, statefulsets, cronjobs]
    verbs: [list]
  # Optional: with these, the server can name the workloads that a limit refuses, the workloads and addresses that a
  # canceled organization still has, and a project that has left its organization's tree.
  - apiGroups: ["", apps, batch, kubevirt.io, kube-dc.com]
    resources: [limitranges, services, replicationcontrollers, replicasets, daemonsets, jobs, virtualmachines, projects]
    verbs: [list]
  # Only for objectStore.adminUrl: without it, S3 use is unknown.
  - apiGroups: [objectbucket.io]
    resources: [objectbucketclaims]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: kubedc-quota-server}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedc-quota-server}
subjects:
  - {kind: ServiceAccount, name: kubedc-quota-server, namespace: kube-dc}
---
# A webhook is sent every object that it matches. Without this policy, the server could widen the witness to read Secrets.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: kubedc-quota-eip-witness}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [admissionregistration.k8s.io]
        apiVersions: ["*"]
        resources: [validatingwebhookconfigurations]
        resourceNames: [kubedc-quota-eip-witness]
        operations: [CREATE, UPDATE]
  validations:
    - expression: >-
        object.?webhooks.orValue([]).all(webhook, webhook.failurePolicy == 'Ignore' &&
        webhook.?rules.orValue([]).all(rule, rule.apiGroups == ['kube-dc.com'] && rule.resources == ['eips']))
      message: The witness may match only EIps, and its failures must be ignored.
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: kubedc-quota-eip-witness}
spec: {policyName: kubedc-quota-eip-witness, validationActions: [Deny]}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: kubedc-quota-server-replicas}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [apps]
        apiVersions: [v1]
        resources: [deployments, deployments/scale]
        resourceNames: [kubedc-quota-server]
        operations: [CREATE, UPDATE]
  matchConditions:
    - {name: ours, expression: request.namespace == 'kube-dc'}
  validations:
    - expression: object.?spec.?replicas.orValue(0) <= 1 && object.?spec.?strategy.?type.orValue('Recreate') == 'Recreate'
      message: A second pod could sell a plan twice or exceed a public-IP limit. Keep one replica, and the strategy Recreate.
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: kubedc-quota-server-replicas}
spec: {policyName: kubedc-quota-server-replicas, validationActions: [Deny]}
