# Prometheus alert rules for `quotactl watch`. Load this file with rule_files; it is not a Kubernetes manifest.
# Scrape each stack or shard as a job of its own, with all of its replicas in that job.
groups:
  - name: kubedc-quota
    rules:
      # Only a job's past series show that it should exist. So a stack that was retired alerts for a day.
      - alert: KubedcQuotaWatchDown
        expr: max by (job) (max_over_time(kubedc_quota_leader[1d])) unless max by (job) (kubedc_quota_leader)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.job }} answers.
          description: >-
            Quotas stay as they are, so payments and suspensions have no effect. Check the pods of watch and their
            last log lines. If you retired this stack, silence this alert for a day.

      - alert: KubedcQuotaMetricsAbsent
        expr: absent_over_time(kubedc_quota_leader[1d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no metrics from any quotactl watch.
          description: >-
            No other quota alert can fire. Check that watch runs with --host=0.0.0.0, and that Prometheus scrapes
            its metrics port with the token in the Secret kubedc-quota-metrics.

      - alert: KubedcQuotaNoLeader
        expr: max by (job) (kubedc_quota_leader) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.job }} has the Lease.
          description: >-
            These replicas write nothing. Look for "cannot take the lease" in the log. If it is not there, run
            `kubectl get leases -n kube-dc` to see whether a watch that is not scraped has the Lease.

      - alert: KubedcQuotaNotEnforced
        expr: max by (job) (kubedc_quota_unenforced_organizations) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Organizations of {{ $labels.job }} whose quota is not enforced: {{ $value }}."
          description: >-
            These organizations may be able to use more than their plan gives. Run `quotactl drift` and
            `quotactl doctor` to find them and the cause. If all are affected, check that HNC's manager runs.

      - alert: KubedcQuotaBrakeEngaged
        expr: max by (job) (kubedc_quota_braked_organizations) > 0
        labels: {severity: critical}
        annotations:
          summary: "Disruptions that the brake of {{ $labels.job }} blocks: {{ $value }}."
          description: >-
            More organizations were to be suspended, stopped, made unlimited or cut than maxDisruptions allows in an
            hour. The brake blocks those changes. If they are a mistake, revert the edit to the annotations or the
            catalogue. If they are meant, put the token from the log in allowDisruptions.

      - alert: KubedcQuotaOrganizationsHeldBack
        expr: max by (job) (kubedc_quota_held_organizations) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Organizations of {{ $labels.job }} that are left as they are: {{ $value }}."
          description: >-
            A bad annotation or a guard keeps them from getting what their subscription gives. Run
            `kubectl get events -A --field-selector reason=HeldBack`, or look for "finding" in the log, and fix what
            it names.

      # Invalid or refused sources are read again every 30 s, so the counter rises until they are fixed.
      - alert: KubedcQuotaSourcesRejected
        expr: sum by (job, reason) (increase(kubedc_quota_failures_total{reason=~"invalid|refused"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The sources of {{ $labels.job }} are {{ $labels.reason }}.
          description: >-
            Look for "pass failed" in the log, and fix the catalogue, file or setting that it names. If its work is
            "reading", no quota changes until then, except after a payment that the last valid catalogue can serve.

      # The timestamp is 0 after a restart, so `for` is also the time that a new process gets for its first pass.
      - alert: KubedcQuotaNoRecentSuccess
        expr: |
          time() - max by (job) (kubedc_quota_last_success_timestamp_seconds) > 900
          and on (job) kubedc_quota_leader == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has stopped finishing its work without a failure."
          description: >-
            It should finish all its work at least every ten minutes. One organization that keeps failing is enough
            to prevent that. Look for "pass failed" in the log, and fix the cause that it gives.

      # A replica that has lost the Lease keeps what was in its queue, so only the leader's queue counts.
      - alert: KubedcQuotaQueueNotDraining
        expr: sum by (job) (kubedc_quota_queue_depth and on (job, instance) kubedc_quota_leader == 1) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The queue of {{ $labels.job }} has not been empty for 15 minutes.
          description: >-
            Organizations that wait: {{ $value }}. If the log has no new "written" lines, look for "pass failed". If
            it has, check the latency of the API server and of HNC's webhook, or split the stack into shards.

      # `for` is longer than the window, so the burst that follows one catalogue edit does not fire it.
      - alert: KubedcQuotaSlowWrites
        expr: histogram_quantile(0.95, sum by (job, le) (rate(kubedc_quota_event_to_write_seconds_bucket[10m]))) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Changes take more than 10 seconds to reach the quotas of {{ $labels.job }}.
          description: >-
            The 95th percentile is {{ $value | humanizeDuration }}. Check the latency of the API server and of HNC's
            webhook, whether the pod is short of CPU, and the log for writes that fail and are tried again.

      # It is normal to use every load balancer or GPU of a plan, so those are left out. So are suspended and canceled
      # organizations, which this rule recognizes by their limit of 0 Deployments.
      - alert: KubedcQuotaOrganizationNearLimit
        expr: |
          max by (job, organization, resource) (
            kubedc_quota_used{resource=~"(requests|limits)[.](cpu|memory)|requests[.]storage|pods"}
            / (kubedc_quota_limit > 0)
          ) >= 0.9
          unless on (job, organization) kubedc_quota_limit{resource="count/deployments.apps"} == 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.organization }} uses {{ $value | humanizePercentage }} of its {{ $labels.resource }}."
          description: >-
            At the limit, its new pods or volumes are refused. Run `quotactl usage` for the details, and offer it an
            add-on or a larger plan.
