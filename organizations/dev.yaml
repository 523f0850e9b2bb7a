# yaml-language-server: $schema=../schemas/organizations.schema.json
# One example of each subscription state.
organizations:
  acme-corp:
    plan: pro-pool
    addons: {turbo-x1: 1}
    projects:
      dev: {requests.cpu: "2", requests.memory: 4Gi, limits.cpu: "4", limits.memory: 8Gi}
  big-data:
    plan: scale-pool
    addons: {turbo-x2: 2}
  fresh-start: {plan: dev-pool, subscription: trialing}
  moving-on: {plan: pro-pool, subscription: canceling}
  card-expired: {plan: dev-pool, subscription: past_due}
  on-hold: {plan: pro-pool, hold: waits for a signed contract}
  # The grace period of late-payer is over, so it counts as canceled.
  late-payer: {plan: dev-pool, subscription: suspended, suspendedAt: 2026-03-01T09:00:00Z}
  long-gone: {plan: dev-pool, subscription: canceled}
  internal-tools: {subscription: none}
