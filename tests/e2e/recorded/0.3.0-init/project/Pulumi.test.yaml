encryptionsalt: v1:/lPs8bQfv1o=:v1:TZs8JHKykpvSQwzd:lwilDHI7ZHyVfAFgAhwCtb9Q3B0d3g==
config:
  kubedc-quota:owner: recorded
  kubedc-quota:history: true
  kubedc-quota:evictWhenCanceled: true
  kubedc-quota:objectStore:
    blockClaims: true
  kubedc-quota:protectQuotas:
    enabled: true
