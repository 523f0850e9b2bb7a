name: kubedc-quota
description: Kube-DC billing plans as enforced Kubernetes quotas
requiredPulumiVersion: ">=3.260.0"
runtime:
  name: python
  options:
    toolchain: pip
    virtualenv: .venv

# No backend is named here, so that no stack can end up in another's.
# Pulumi requires every key that has no default, so "" stands for "not set".
config:
  pulumi:disable-default-providers:
    value: [kubernetes]

  plans:
    type: string
    description: The catalogue's file or folder, or `cluster` to read the live ConfigMap and not manage it.
    default: plans
  overlays:
    type: array
    items: {type: string}
    description: Files that are merged onto the catalogue, in order.
    default: []
  organizations:
    type: string
    description: A file or folder, or `cluster` for the live annotations. If not set, organizations/<stack>.yaml.
    default: ""
  renderTo:
    type: string
    description: Write manifests to this folder, and touch no cluster.
    default: ""
  context:
    type: string
    description: The kubeconfig context. If not set, the current one.
    default: ""
  clusterId:
    type: string
    description: The UID of the kube-system namespace. Any other cluster is refused. With organizations in files, watch needs it.
    default: ""
  platformNamespace:
    type: string
    description: Where Kube-DC and the billing-plans ConfigMap live.
    default: kube-dc

  organizationProjectsLimit:
    type: integer
    description: How many projects' worth of system overhead each organization gets.
    default: 3
  gracePeriodDays:
    type: integer
    description: Days from suspension until workloads are stopped.
    default: 7
  evictWhenCanceled:
    type: boolean
    description: Evict a canceled organization's pods, where their controller will make them again.
    default: false
  allowZeroOverhead:
    type: boolean
    description: Accept a systemOverhead of 0, as Kube-DC's chart ships it.
    default: false
  gpuProfiles:
    type: object
    description: For each GPU profile, the HRQ keys of its shares, memoryMiB and corePercent.
    default: {}
  objectStore:
    type: object
    description: Rook's object store (enabled, namespace, store, adminUrl, blockClaims).
    default: {enabled: true, namespace: rook-ceph, store: my-store}

  owner:
    type: string
    description: Objects are ours when their owner label holds this. The same for all shards of an environment.
    default: kubedc-quota
  retain:
    type: boolean
    description: Leave objects in the cluster when Pulumi deletes them. False is for throwaway clusters.
    default: true
  awaitSeconds:
    type: integer
    description: How long a run waits, without progress, for its quotas to be enforced. 0 switches the check off.
    default: 60
  allowBelowUsage:
    type: array
    items: {type: string}
    description: Organizations whose limits may go below their usage, or "*".
    default: []
  liveGrants:
    type: boolean
    description: With organizations in files, also count an Organization's grants annotation, where it has an until.
    default: false
  history:
    type: boolean
    description: Keep each organization's history in the platform's namespace, for quotactl history and statement.
    default: false
  maxDisruptions:
    type: string
    description: How many organizations one run may suspend, stop, make unlimited or cut. A count, or one like 20%.
    default: ""
  allowDisruptions:
    type: array
    items: {type: string}
    description: Organizations whose disruption is meant, or "*". They do not count against maxDisruptions.
    default: []
  takeOver:
    type: array
    items: {type: string}
    description: Organizations (and billing-plans) whose objects we adopt from another writer, or "*".
    default: []
  shard:
    type: string
    description: i/n, to manage one stable slice of the organizations. Shard 1 also has the shared objects.
    default: 1/1

  protectQuotas:
    type: object
    description: The admission policy that keeps tenants off their quotas (enabled, deployers, exemptGroups, hncNamespace).
    default: {enabled: false}
  eipWebhook:
    type: object
    description: The public-IP webhook of `quotactl serve` (enabled, service, port, url, caBundle, failurePolicy).
    default: {enabled: false}
