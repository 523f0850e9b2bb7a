# Before the first run, log in to this environment's own backend and run `pulumi stack init prod`. Then pin the cluster:
#   pulumi config set clusterId "$(kubectl get namespace kube-system -o jsonpath='{.metadata.uid}')"
config:
  kubedc-quota:context: prod
  kubedc-quota:organizations: organizations/prod.yaml
