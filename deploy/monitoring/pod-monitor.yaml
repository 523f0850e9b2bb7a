# For the Prometheus Operator. It scrapes every `quotactl watch`, with the token from the Secret in deploy/watch.yaml.
# Add the labels that your Prometheus's podMonitorSelector asks for.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {name: kubedc-quota-watch, namespace: kube-dc}
spec:
  # One job for each stack, because the alerts group by job.
  jobLabel: app.kubernetes.io/instance
  selector:
    matchLabels: {app.kubernetes.io/name: kubedc-quota-watch}
  podMetricsEndpoints:
    - port: metrics
      authorization:
        credentials: {name: kubedc-quota-metrics, key: token}
