organizations:
  recorded-acme:
    plan: pro-pool
    addons: {turbo-x1: 1}
    projects:
      dev: {pods: 20}
  recorded-gone: {plan: pro-pool, subscription: canceled}
