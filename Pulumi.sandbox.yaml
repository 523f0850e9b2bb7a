# Deploys dev's organizations to the control plane of `make sandbox`. Only the sandbox's kubeconfig has this context.
config:
  kubedc-quota:context: kubedc-sandbox
  kubedc-quota:organizations: organizations/dev.yaml
encryptionsalt: v1:/lPs8bQfv1o=:v1:TZs8JHKykpvSQwzd:lwilDHI7ZHyVfAFgAhwCtb9Q3B0d3g==
