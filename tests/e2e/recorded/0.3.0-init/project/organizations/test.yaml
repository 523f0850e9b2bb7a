organizations:
  recorded-acme:
    plan: pro-pool
    addons: {turbo-x1: 1}
    projects:
      dev: {pods: 20}
  recorded-gone: {plan: pro-pool, subscription: canceled}
  recorded-back: {plan: dev-pool, subscription: active}
  recorded-lent:
    plan: dev-pool
    subscription: trialing
    endsAt: 2099-01-01
    grants: [{cpu: 2, until: 2099-01-01, reason: migration}]
  recorded-held: {plan: dev-pool, hold: abuse report}
  recorded-deal:
    plan: pro-pool
    price: 35
    overrides:
      requests.cpu: 20
      objectStorage: 500
      limitRange: {maxCPU: 6}
    next: {at: 2099-01-01, price: null, overrides: null}
    labels: {customer: C-1042}
  recorded-moved: {plan: dev-pool}
