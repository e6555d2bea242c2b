# Each alert has a section in docs/runbooks.md. Gauges of the fleet are the same in every server, hence `max`.
groups:
  - name: tenantry-serving
    rules:
      - alert: TenantryDown
        expr: absent(up{job="tenantry"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No server answers
          runbook: docs/runbooks.md#tenantrydown

      - alert: TenantryServerDown
        expr: up{job="tenantry"} == 0 and on (job) up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The server {{ $labels.instance }} does not answer
          runbook: docs/runbooks.md#tenantryserverdown

      - alert: TenantryCatalogDown
        expr: min by (instance) (tenantry_catalog_up) == 0 or min by (instance) (tenantry_catalog_writable) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The server {{ $labels.instance }} cannot reach the catalog, or cannot write to it
          runbook: docs/runbooks.md#tenantrycatalogdown

      - alert: TenantryClusterDown
        expr: max by (cluster) (tenantry_cluster_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The cluster {{ $labels.cluster }} does not let tenantry in, or is read-only
          runbook: docs/runbooks.md#tenantryclusterdown

      # The second condition keeps a few failures on a quiet platform from waking anyone.
      - alert: TenantryRequestsFailing
        expr: |
          sum by (listener) (rate(tenantry_request_seconds_count{status="5xx"}[5m]))
            / sum by (listener) (rate(tenantry_request_seconds_count[5m])) > 0.05
          and sum by (listener) (increase(tenantry_request_seconds_count{status="5xx"}[5m])) > 10
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the {{ $labels.listener }} listener's requests fail"
          runbook: docs/runbooks.md#tenantryrequestsfailing

      # Admin requests wait for their jobs, so they are slow by design.
      - alert: TenantryRequestsSlow
        expr: histogram_quantile(0.95, sum by (le) (rate(tenantry_request_seconds_bucket{listener="router"}[5m]))) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: More than 5% of tenants' requests take over half a second
          runbook: docs/runbooks.md#tenantryrequestsslow

      - alert: TenantryConnectionsShort
        expr: |
          sum(rate(tenantry_refusals_total{code="no_connection"}[5m])) > 0
          or sum(rate(tenantry_gateway_errors_total{sqlstate=~"53300|57P03"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Requests are being refused for lack of a connection
          runbook: docs/runbooks.md#tenantryconnectionsshort

      - alert: TenantryCertificateExpiring
        expr: min by (instance) (tenantry_certificate_expiry_seconds) - time() < 7 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The certificate of the server {{ $labels.instance }} has less than a week left
          runbook: docs/runbooks.md#tenantrycertificateexpiring

      - alert: TenantryVersionsDiffer
        expr: count(count by (version) (tenantry_build_info)) > 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The servers run {{ $value }} different versions
          runbook: docs/runbooks.md#tenantryversionsdiffer

  - name: tenantry-fleet
    rules:
      - alert: TenantryBackupsOverdue
        expr: max(tenantry_backups_overdue) > 0
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: "Tenants that have missed a backup: {{ $value }}"
          runbook: docs/runbooks.md#tenantrybackupsoverdue

      # A kind's series starts with its first failure, which `increase` alone would miss.
      - alert: TenantryJobFailed
        expr: |
          count by (kind) (
            increase(tenantry_jobs_total{status="failed"}[30m]) > 0
            or (tenantry_jobs_total{status="failed"} > 0 unless tenantry_jobs_total offset 30m)
          )
        labels: { severity: warning }
        annotations:
          summary: A job of the kind {{ $labels.kind }} has failed
          runbook: docs/runbooks.md#tenantryjobfailed

      - alert: TenantryJobStuck
        expr: max(tenantry_oldest_job_seconds) > 2 * 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A job has been open for over two hours
          runbook: docs/runbooks.md#tenantryjobstuck

      - alert: TenantryTenantsBehind
        expr: max(tenantry_tenants_behind) > 0
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "Tenants that are not on the current release: {{ $value }}"
          runbook: docs/runbooks.md#tenantrytenantsbehind

      - alert: TenantryTenantsDrifted
        expr: max(tenantry_tenants_drifted) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Tenants whose schema has drifted: {{ $value }}"
          runbook: docs/runbooks.md#tenantrytenantsdrifted

  - name: tenantry-archives
    rules:
      - alert: TenantryArchiveBehind
        expr: max by (cluster) (tenantry_archive_lag_seconds) > 120
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The archive of {{ $labels.cluster }} is behind
          runbook: docs/runbooks.md#tenantryarchivebehind

      - alert: TenantryArchiveSlotGivenUp
        expr: max by (cluster) (tenantry_archive_slot_given_up) == 1
        labels: { severity: critical }
        annotations:
          summary: The archive of {{ $labels.cluster }} has given up its slot
          runbook: docs/runbooks.md#tenantryarchiveslotgivenup

      - alert: TenantryArchiveBaseFailing
        expr: max by (cluster) (tenantry_archive_base_failing) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The archive of {{ $labels.cluster }} gets no new base backup
          runbook: docs/runbooks.md#tenantryarchivebasefailing

      - alert: TenantryArchiveTrialFailed
        expr: max by (cluster) (tenantry_archive_trial_failed) == 1
        labels: { severity: critical }
        annotations:
          summary: A trial restore from the archive of {{ $labels.cluster }} has failed
          runbook: docs/runbooks.md#tenantryarchivetrialfailed

  - name: tenantry-people
    rules:
      - alert: TenantryMessagesFailing
        expr: sum(increase(tenantry_message_failures_total[15m])) > 5
        labels: { severity: warning }
        annotations:
          summary: Mail or phone codes are not being sent
          runbook: docs/runbooks.md#tenantrymessagesfailing

      # One event is tried four times in its first seven minutes.
      - alert: TenantryWebhooksFailing
        expr: sum(increase(tenantry_webhook_failures_total[1h])) > 3
        labels: { severity: warning }
        annotations:
          summary: Events are not reaching a webhook
          runbook: docs/runbooks.md#tenantrywebhooksfailing

      - alert: TenantrySignInsRefused
        expr: sum(increase(tenantry_attempts_refused_total[15m])) > 100
        labels: { severity: warning }
        annotations:
          summary: Many sign-ins are past their limit
          runbook: docs/runbooks.md#tenantrysigninsrefused

      - alert: TenantryApprovalsWaiting
        expr: max(tenantry_approvals_waiting) > 0
        for: 2d
        labels: { severity: info }
        annotations:
          summary: "Tenants and members that wait for approval: {{ $value }}"
          runbook: docs/runbooks.md#tenantryapprovalswaiting
