"""The two editions of the simulation's catalogue."""

_PLAN = """
    price: {price}
    currency: EUR
    objectStorage: {s3}
    requests: {requests}
    pods: {pods}
    servicesLB: 5
    burstRatio: {burst}
    limitRange:
      defaultCPU: 500m
      defaultMemory: 512Mi
      defaultRequestCPU: 100m
      defaultRequestMem: 128Mi
      maxCPU: "{cpu}"
      maxMemory: 4Gi
      minCPU: 10m
      minMemory: 16Mi
      maxPodCPU: "{cpu}"
      maxPodMemory: 8Gi
      maxPVCStorage: 60Gi
      minPVCStorage: 1Gi"""


def _text(small_pods, large_pods, large_s3, large_ips, large_cpu):
    small = {"price": 19, "requests": "{cpu: 4, memory: 8Gi, storage: 60Gi}", "burst": 3}
    large = {"price": 49, "requests": "{cpu: 8, memory: 24Gi, storage: 160Gi}", "burst": 2}
    return f"""\
plans:
  small:{_PLAN.format(**small, pods=small_pods, s3=20, cpu=2)}
  large:{_PLAN.format(**large, pods=large_pods, s3=large_s3, cpu=large_cpu)}
suspendedPlan: {{cpu: 500m, memory: 1Gi, pods: 10, servicesLB: 0}}
systemOverhead: {{cpuPerProject: 100, memPerProject: 128}}
addons:
  turbo: {{price: 9, currency: EUR, cpu: 2, memory: 4Gi, storage: 20Gi}}
eipQuota: {{small: 1, large: {large_ips}}}
"""


EDITIONS = {1: _text(100, 200, 100, 3, 4), 2: _text(120, 150, 80, 2, 6)}
