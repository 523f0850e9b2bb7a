# This stack renders to a folder, and needs no cluster and no account. It has no secret, so its passphrase is empty.
config:
  kubedc-quota:organizations: organizations/dev.yaml
  kubedc-quota:renderTo: rendered/dev
encryptionsalt: v1:/lPs8bQfv1o=:v1:TZs8JHKykpvSQwzd:lwilDHI7ZHyVfAFgAhwCtb9Q3B0d3g==
