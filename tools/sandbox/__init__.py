"""A real control plane on loopback: etcd, kube-apiserver, kube-controller-manager and HNC. It has no kubelet."""
