# For `promtool test rules`. A sample is a minute. Most checks list everything that fires, so a stray alert fails too.
# Instance a leads prod and b stands by, unless a test says otherwise; c leads the shard prod-2.
rule_files: [../../deploy/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a healthy fleet with a standby, a shard and passing trouble is silent throughout
    interval: 1m
    input_series:
      - &a_leads {series: 'kubedc_quota_leader{job="prod", instance="a"}', values: 1x60}
      - &b_stands_by {series: 'kubedc_quota_leader{job="prod", instance="b"}', values: 0x60}
      - &c_leads {series: 'kubedc_quota_leader{job="prod-2", instance="c"}', values: 1x60}
      - &a_succeeds
        series: kubedc_quota_last_success_timestamp_seconds{job="prod", instance="a"}
        values: 1x9 600x9 1200x9 1800x9 2400x9 3000x10
      - &b_never_succeeds {series: 'kubedc_quota_last_success_timestamp_seconds{job="prod", instance="b"}', values: 0x60}
      - {series: 'kubedc_quota_unenforced_organizations{job="prod", instance="a"}', values: 0x9 300x4 0x45}
      - &b_unenforced {series: 'kubedc_quota_unenforced_organizations{job="prod", instance="b"}', values: 0x60}
      - {series: 'kubedc_quota_held_organizations{job="prod", instance="a"}', values: 0x9 1x4 0x45}
      - &b_held {series: 'kubedc_quota_held_organizations{job="prod", instance="b"}', values: 0x60}
      - {series: 'kubedc_quota_queue_depth{job="prod", instance="a", priority="bulk"}', values: 0x9 333 100 0x48}
      # What was left in its queue when it lost the Lease.
      - &b_queue {series: 'kubedc_quota_queue_depth{job="prod", instance="b", priority="bulk"}', values: 40x60}
      - {series: 'kubedc_quota_failures_total{job="prod", instance="a", reason="invalid"}', values: 0x9 4 6x49}
      - {series: 'kubedc_quota_failures_total{job="prod", instance="a", reason="cluster"}', values: 0+1x60}
      # One catalogue edit, whose writes take between 10 and 30 s.
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod", instance="a", le="10.0"}', values: 0+1x60}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod", instance="a", le="30.0"}', values: 0+1x9 343+1x50}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod", instance="a", le="+Inf"}', values: 0+1x9 343+1x50}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod-2", instance="c", le="10.0"}', values: 0x60}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod-2", instance="c", le="+Inf"}', values: 0x60}
      - {series: 'kubedc_quota_limit{job="prod", instance="a", organization="acme", resource="pods"}', values: 100x60}
      - {series: 'kubedc_quota_used{job="prod", instance="a", organization="acme", resource="pods"}', values: 89x60}
      - {series: 'kubedc_quota_limit{job="prod", instance="a", organization="acme", resource="requests.storage"}', values: 0x60}
      - {series: 'kubedc_quota_used{job="prod", instance="a", organization="acme", resource="requests.storage"}', values: 5x60}
      - {series: 'kubedc_quota_limit{job="prod", instance="a", organization="acme", resource="services.loadbalancers"}', values: 1x60}
      - {series: 'kubedc_quota_used{job="prod", instance="a", organization="acme", resource="services.loadbalancers"}', values: 1x60}
      - {series: 'kubedc_quota_limit{job="prod", instance="a", organization="suspended", resource="count/deployments.apps"}', values: 0x60}
      - {series: 'kubedc_quota_limit{job="prod", instance="a", organization="suspended", resource="pods"}', values: 10x60}
      - {series: 'kubedc_quota_used{job="prod", instance="a", organization="suspended", resource="pods"}', values: 50x60}
    promql_expr_test:
      - &never_fired {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 60m, exp_samples: []}

  - name: a takeover by the standby and a restart of a lone replica are silent
    interval: 1m
    input_series:
      - {series: 'kubedc_quota_leader{job="prod", instance="a"}', values: 1x29 stale}
      - {series: 'kubedc_quota_last_success_timestamp_seconds{job="prod", instance="a"}', values: 0+60x29 stale}
      - {series: 'kubedc_quota_leader{job="prod", instance="b"}', values: 0x30 1x29}
      - {series: 'kubedc_quota_last_success_timestamp_seconds{job="prod", instance="b"}', values: 0x33 2040+60x26}
      - {series: 'kubedc_quota_leader{job="prod-2", instance="c"}', values: 1x29 stale _ 0 1x27}
      - {series: 'kubedc_quota_last_success_timestamp_seconds{job="prod-2", instance="c"}', values: 0+60x29 stale _ 0x4 2220+60x23}
    promql_expr_test: [*never_fired]

  - name: one shard disappears while another goes on
    interval: 1m
    input_series:
      - *a_leads
      - {series: 'kubedc_quota_leader{job="prod-2", instance="c"}', values: 1x9 stale}
    promql_expr_test:
      - expr: &firing count by (alertname, severity, job) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{alertname="KubedcQuotaWatchDown", severity="critical", job="prod-2"}', value: 1}]

  - name: nothing is scraped
    interval: 1m
    input_series: [{series: 'up{job="prod", instance="a"}', values: 0x60}]
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: [{labels: '{alertname="KubedcQuotaMetricsAbsent", severity="critical"}', value: 1}]

  - name: both replicas stand by, and another shard's leader does not hide it
    interval: 1m
    input_series:
      - {series: 'kubedc_quota_leader{job="prod", instance="a"}', values: 0x60}
      - *b_stands_by
      - *b_never_succeeds
      - *c_leads
    promql_expr_test:
      - expr: *firing
        eval_time: 45m
        exp_samples: [{labels: '{alertname="KubedcQuotaNoLeader", severity="critical", job="prod"}', value: 1}]

  - name: quotas are not enforced in one shard, and organizations are held back in both
    interval: 1m
    input_series:
      - *a_leads
      - *b_stands_by
      - *c_leads
      - *b_unenforced
      - *b_held
      - {series: 'kubedc_quota_unenforced_organizations{job="prod", instance="a"}', values: 3x60}
      - {series: 'kubedc_quota_unenforced_organizations{job="prod-2", instance="c"}', values: 0x60}
      - {series: 'kubedc_quota_held_organizations{job="prod", instance="a"}', values: 1x60}
      - {series: 'kubedc_quota_held_organizations{job="prod-2", instance="c"}', values: 2x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="KubedcQuotaNotEnforced", severity="critical", job="prod"}', value: 1}
          - {labels: '{alertname="KubedcQuotaOrganizationsHeldBack", severity="warning", job="prod"}', value: 1}
          - {labels: '{alertname="KubedcQuotaOrganizationsHeldBack", severity="warning", job="prod-2"}', value: 1}

  - name: the brake holds
    interval: 1m
    input_series:
      - *a_leads
      - {series: 'kubedc_quota_braked_organizations{job="prod", instance="a"}', values: 0 160x59}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="KubedcQuotaBrakeEngaged", severity="critical", job="prod"}', value: 1}

  - name: one shard's sources are invalid, and another's are refused
    interval: 1m
    input_series:
      - *a_leads
      - *b_stands_by
      - *c_leads
      - {series: 'kubedc_quota_failures_total{job="prod", instance="a", reason="invalid"}', values: 0+2x60}
      - {series: 'kubedc_quota_failures_total{job="prod", instance="b", reason="invalid"}', values: 0x60}
      - {series: 'kubedc_quota_failures_total{job="prod-2", instance="c", reason="refused"}', values: 0+2x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="KubedcQuotaSourcesRejected", severity="critical", job="prod"}', value: 1}
          - {labels: '{alertname="KubedcQuotaSourcesRejected", severity="critical", job="prod-2"}', value: 1}

  - name: one shard's last success is old, while another succeeds
    interval: 1m
    input_series:
      - *a_leads
      - *b_stands_by
      - *c_leads
      - *a_succeeds
      - *b_never_succeeds
      - {series: 'kubedc_quota_last_success_timestamp_seconds{job="prod-2", instance="c"}', values: 600x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 40m, exp_samples: []}
      - expr: *firing
        eval_time: 41m
        exp_samples: [{labels: '{alertname="KubedcQuotaNoRecentSuccess", severity="warning", job="prod-2"}', value: 1}]

  - name: the leader's queue is never empty
    interval: 1m
    input_series:
      - *a_leads
      - *b_stands_by
      - *b_queue
      - {series: 'kubedc_quota_queue_depth{job="prod", instance="a", priority="bulk"}', values: 7x9 0x50}
      - {series: 'kubedc_quota_queue_depth{job="prod", instance="a", priority="single"}', values: 0x9 2x50}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="KubedcQuotaQueueNotDraining", severity="warning", job="prod"}', value: 1}]

  - name: one shard's writes stay slow, and a busier shard's fast ones do not hide it
    interval: 1m
    input_series:
      - *a_leads
      - *c_leads
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod", instance="a", le="10.0"}', values: 0+1x60}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod", instance="a", le="30.0"}', values: 0+2x60}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod", instance="a", le="+Inf"}', values: 0+2x60}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod-2", instance="c", le="10.0"}', values: 0+100x60}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod-2", instance="c", le="30.0"}', values: 0+100x60}
      - {series: 'kubedc_quota_event_to_write_seconds_bucket{job="prod-2", instance="c", le="+Inf"}', values: 0+100x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 16m
        exp_samples: [{labels: '{alertname="KubedcQuotaSlowWrites", severity="warning", job="prod"}', value: 1}]

  - name: an organization stays near its limit through a takeover, in which both replicas report it for a while
    interval: 1m
    input_series:
      - {series: 'kubedc_quota_leader{job="prod", instance="a"}', values: 1x19}
      - {series: 'kubedc_quota_leader{job="prod", instance="b"}', values: 0x19 1x40}
      - {series: 'kubedc_quota_limit{job="prod", instance="a", organization="acme", resource="requests.cpu"}', values: 10x19}
      - {series: 'kubedc_quota_used{job="prod", instance="a", organization="acme", resource="requests.cpu"}', values: 9.5x19}
      - {series: 'kubedc_quota_limit{job="prod", instance="b", organization="acme", resource="requests.cpu"}', values: _x20 10x40}
      - {series: 'kubedc_quota_used{job="prod", instance="b", organization="acme", resource="requests.cpu"}', values: _x20 9.5x40}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="KubedcQuotaOrganizationNearLimit", severity="info", job="prod"}', value: 1}]
    alert_rule_test:
      - alertname: KubedcQuotaOrganizationNearLimit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, job: prod, organization: acme, resource: requests.cpu}
            exp_annotations:
              summary: acme uses 95% of its requests.cpu.
              description: >-
                At the limit, its new pods or volumes are refused. Run `quotactl usage` for the details, and offer it
                an add-on or a larger plan.
