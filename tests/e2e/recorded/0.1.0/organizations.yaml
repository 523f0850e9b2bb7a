organizations:
  acme-corp:
    plan: pro-pool
    addons:
      turbo-x1: 1
    projects:
      dev:
        pods: 20
  late-payer:
    plan: dev-pool
    subscription: suspended
    suspendedAt: '2026-03-01T09:00:00Z'
