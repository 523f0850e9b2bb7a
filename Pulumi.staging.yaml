# Before the first run, log in to this environment's own backend and run `pulumi stack init staging`. Then pin the cluster:
#   pulumi config set clusterId "$(kubectl get namespace kube-system -o jsonpath='{.metadata.uid}')"
config:
  kubedc-quota:context: staging
  kubedc-quota:organizations: organizations/staging.yaml
