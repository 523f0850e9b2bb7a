encryptionsalt: v1:/lPs8bQfv1o=:v1:TZs8JHKykpvSQwzd:lwilDHI7ZHyVfAFgAhwCtb9Q3B0d3g==
config:
  kubedc-quota:plans: plans.yaml
  kubedc-quota:organizations: organizations.yaml
  kubedc-quota:owner: kubedc-quota
  kubedc-quota:protectQuotas:
    enabled: true
  kubedc-quota:eipWebhook:
    enabled: true
