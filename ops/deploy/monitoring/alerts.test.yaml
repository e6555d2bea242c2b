# promtool test rules alerts.test.yaml. A series has a value for each minute.
rule_files: [alerts.yaml]

tests:
  - name: One server is lost, and then the other
    interval: 1m
    input_series:
      - { series: 'up{job="tenantry", instance="a"}', values: 1 0x30 }
      - { series: 'up{job="tenantry", instance="b"}', values: 1x9 0x20 }
    alert_rule_test:
      - { alertname: TenantryServerDown, eval_time: 5m, exp_alerts: [] }
      - alertname: TenantryServerDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, job: tenantry }
            exp_annotations:
              summary: The server a does not answer
              runbook: docs/runbooks.md#tenantryserverdown
      - { alertname: TenantryDown, eval_time: 11m, exp_alerts: [] }
      - alertname: TenantryDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No server answers
              runbook: docs/runbooks.md#tenantrydown
      - { alertname: TenantryServerDown, eval_time: 20m, exp_alerts: [] }

  - name: Nothing is scraped at all
    interval: 1m
    input_series:
      - { series: 'up{job="other"}', values: 1x10 }
    alert_rule_test:
      - alertname: TenantryDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No server answers
              runbook: docs/runbooks.md#tenantrydown

  - name: One server is cut off from the catalog
    interval: 1m
    input_series:
      - { series: 'tenantry_catalog_up{instance="a"}', values: 1 0 1 0x5 }
      - { series: 'tenantry_catalog_up{instance="b"}', values: 1x8 }
    alert_rule_test:
      - { alertname: TenantryCatalogDown, eval_time: 2m, exp_alerts: [] }
      - alertname: TenantryCatalogDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The server a cannot reach the catalog, or cannot write to it
              runbook: docs/runbooks.md#tenantrycatalogdown

  - name: The catalog is heard, and read-only
    interval: 1m
    input_series:
      - { series: 'tenantry_catalog_up{instance="a"}', values: 1x8 }
      - { series: 'tenantry_catalog_writable{instance="a"}', values: 1 1 0x6 }
    alert_rule_test:
      - alertname: TenantryCatalogDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The server a cannot reach the catalog, or cannot write to it
              runbook: docs/runbooks.md#tenantrycatalogdown

  - name: Two servers report a cluster, and it alerts once
    interval: 1m
    input_series:
      - { series: 'tenantry_cluster_up{cluster="eu1", instance="a"}', values: 1 1 0x5 }
      - { series: 'tenantry_cluster_up{cluster="eu1", instance="b"}', values: 1 1 0x5 }
      - { series: 'tenantry_cluster_up{cluster="eu2", instance="a"}', values: 1x7 }
    alert_rule_test:
      - { alertname: TenantryClusterDown, eval_time: 2m, exp_alerts: [] }
      - alertname: TenantryClusterDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: eu1 }
            exp_annotations:
              summary: The cluster eu1 does not let tenantry in, or is read-only
              runbook: docs/runbooks.md#tenantryclusterdown

  - name: A tenth of a busy listener fails, and all of a quiet one
    interval: 1m
    input_series:
      - { series: 'tenantry_request_seconds_count{listener="router", status="2xx"}', values: 0+900x30 }
      - { series: 'tenantry_request_seconds_count{listener="router", status="5xx"}', values: 0+1x9 100+100x20 }
      - { series: 'tenantry_request_seconds_count{listener="admin", status="5xx"}', values: 0+1x30 }
    alert_rule_test:
      - { alertname: TenantryRequestsFailing, eval_time: 9m, exp_alerts: [] }
      - alertname: TenantryRequestsFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical, listener: router }
            exp_annotations:
              summary: "10% of the router listener's requests fail"
              runbook: docs/runbooks.md#tenantryrequestsfailing

  - name: The admin listener is always slow, and the router becomes so
    interval: 1m
    input_series:
      - { series: 'tenantry_request_seconds_bucket{listener="router", le="0.5"}', values: 0+99x20 2060+80x30 }
      - { series: 'tenantry_request_seconds_bucket{listener="router", le="2.5"}', values: 0+100x51 }
      - { series: 'tenantry_request_seconds_bucket{listener="router", le="+Inf"}', values: 0+100x51 }
      - { series: 'tenantry_request_seconds_bucket{listener="admin", le="0.5"}', values: 0x51 }
      - { series: 'tenantry_request_seconds_bucket{listener="admin", le="2.5"}', values: 0+100x51 }
      - { series: 'tenantry_request_seconds_bucket{listener="admin", le="+Inf"}', values: 0+100x51 }
    alert_rule_test:
      - { alertname: TenantryRequestsSlow, eval_time: 20m, exp_alerts: [] }
      - alertname: TenantryRequestsSlow
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "More than 5% of tenants' requests take over half a second"
              runbook: docs/runbooks.md#tenantryrequestsslow

  - name: A burst of refusals passes, and a lasting shortage does not
    interval: 1m
    input_series:
      - { series: 'tenantry_refusals_total{code="no_connection"}', values: 0 50x19 51+1x20 }
      - { series: 'tenantry_refusals_total{code="invalid_token"}', values: 0+50x41 }
    alert_rule_test:
      - { alertname: TenantryConnectionsShort, eval_time: 15m, exp_alerts: [] }
      - alertname: TenantryConnectionsShort
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Requests are being refused for lack of a connection
              runbook: docs/runbooks.md#tenantryconnectionsshort

  - name: A shortage at the gateway counts too, and its failed logins do not
    interval: 1m
    input_series:
      - { series: 'tenantry_gateway_errors_total{sqlstate="53300"}', values: 0x20 1+1x20 }
      - { series: 'tenantry_gateway_errors_total{sqlstate="28P01"}', values: 0+50x41 }
    alert_rule_test:
      - { alertname: TenantryConnectionsShort, eval_time: 15m, exp_alerts: [] }
      - alertname: TenantryConnectionsShort
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Requests are being refused for lack of a connection
              runbook: docs/runbooks.md#tenantryconnectionsshort

  # Time starts at 0, and 608400 is a week and an hour.
  - name: One server misses a renewal of the certificate
    interval: 1m
    input_series:
      - { series: 'tenantry_certificate_expiry_seconds{instance="a"}', values: 608400x150 }
      - { series: 'tenantry_certificate_expiry_seconds{instance="b"}', values: 608400x29 7776000x120 }
    alert_rule_test:
      - { alertname: TenantryCertificateExpiring, eval_time: 110m, exp_alerts: [] }
      - alertname: TenantryCertificateExpiring
        eval_time: 130m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: The certificate of the server a has less than a week left
              runbook: docs/runbooks.md#tenantrycertificateexpiring

  - name: An upgrade is left half done
    interval: 1m
    input_series:
      - { series: 'tenantry_build_info{instance="a", version="0.1.0"}', values: 1x200 }
      - { series: 'tenantry_build_info{instance="b", version="0.1.0"}', values: 1x89 stale }
      - { series: 'tenantry_build_info{instance="b", version="0.2.0"}', values: _x90 1x110 }
    alert_rule_test:
      - { alertname: TenantryVersionsDiffer, eval_time: 2h, exp_alerts: [] }
      - alertname: TenantryVersionsDiffer
        eval_time: 3h
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The servers run 2 different versions
              runbook: docs/runbooks.md#tenantryversionsdiffer

  - name: The first failure of a kind counts, and so does a later one
    interval: 1m
    input_series:
      - { series: 'tenantry_jobs_total{kind="backup", status="failed"}', values: _x10 1x59 2x10 }
      - { series: 'tenantry_jobs_total{kind="create-tenant", status="succeeded"}', values: 0+1x80 }
    alert_rule_test:
      - { alertname: TenantryJobFailed, eval_time: 5m, exp_alerts: [] }
      - alertname: TenantryJobFailed
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, kind: backup }
            exp_annotations:
              summary: A job of the kind backup has failed
              runbook: docs/runbooks.md#tenantryjobfailed
      - { alertname: TenantryJobFailed, eval_time: 60m, exp_alerts: [] }
      - alertname: TenantryJobFailed
        eval_time: 72m
        exp_alerts:
          - exp_labels: { severity: warning, kind: backup }
            exp_annotations:
              summary: A job of the kind backup has failed
              runbook: docs/runbooks.md#tenantryjobfailed

  - name: A job grows old
    interval: 1m
    input_series:
      - { series: 'tenantry_oldest_job_seconds{instance="a"}', values: 0+60x140 }
      - { series: 'tenantry_oldest_job_seconds{instance="b"}', values: 0+60x140 }
    alert_rule_test:
      - { alertname: TenantryJobStuck, eval_time: 2h, exp_alerts: [] }
      - alertname: TenantryJobStuck
        eval_time: 130m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A job has been open for over two hours
              runbook: docs/runbooks.md#tenantryjobstuck

  - name: The fleet's gauges are not added up over servers
    interval: 1m
    input_series:
      - { series: 'tenantry_backups_overdue{instance="a"}', values: 3x400 }
      - { series: 'tenantry_backups_overdue{instance="b"}', values: 3x400 }
      - { series: 'tenantry_tenants_behind{instance="a"}', values: 4x400 }
      - { series: 'tenantry_tenants_behind{instance="b"}', values: 4x400 }
      - { series: 'tenantry_tenants_drifted{instance="a"}', values: 5x400 }
      - { series: 'tenantry_tenants_drifted{instance="b"}', values: 5x400 }
      - { series: 'tenantry_approvals_waiting{instance="a"}', values: 6x2900 }
      - { series: 'tenantry_approvals_waiting{instance="b"}', values: 6x2900 }
    alert_rule_test:
      - { alertname: TenantryBackupsOverdue, eval_time: 25m, exp_alerts: [] }
      - alertname: TenantryBackupsOverdue
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "Tenants that have missed a backup: 3"
              runbook: docs/runbooks.md#tenantrybackupsoverdue
      - { alertname: TenantryTenantsBehind, eval_time: 5h, exp_alerts: [] }
      - alertname: TenantryTenantsBehind
        eval_time: 365m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Tenants that are not on the current release: 4"
              runbook: docs/runbooks.md#tenantrytenantsbehind
      - { alertname: TenantryTenantsDrifted, eval_time: 55m, exp_alerts: [] }
      - alertname: TenantryTenantsDrifted
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Tenants whose schema has drifted: 5"
              runbook: docs/runbooks.md#tenantrytenantsdrifted
      - { alertname: TenantryApprovalsWaiting, eval_time: 47h, exp_alerts: [] }
      - alertname: TenantryApprovalsWaiting
        eval_time: 2885m
        exp_alerts:
          - exp_labels: { severity: info }
            exp_annotations:
              summary: "Tenants and members that wait for approval: 6"
              runbook: docs/runbooks.md#tenantryapprovalswaiting

  - name: A single failure to deliver passes, and a run of them does not
    interval: 1m
    input_series:
      - { series: 'tenantry_message_failures_total', values: 0 1x69 2+1x20 }
      - { series: 'tenantry_webhook_failures_total', values: 0 1x69 2+1x20 }
      - { series: 'tenantry_attempts_refused_total', values: 0 20x69 40+20x20 }
    alert_rule_test:
      - { alertname: TenantryMessagesFailing, eval_time: 10m, exp_alerts: [] }
      - alertname: TenantryMessagesFailing
        eval_time: 85m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Mail or phone codes are not being sent
              runbook: docs/runbooks.md#tenantrymessagesfailing
      - { alertname: TenantryWebhooksFailing, eval_time: 10m, exp_alerts: [] }
      - alertname: TenantryWebhooksFailing
        eval_time: 85m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Events are not reaching a webhook
              runbook: docs/runbooks.md#tenantrywebhooksfailing
      - { alertname: TenantrySignInsRefused, eval_time: 10m, exp_alerts: [] }
      - alertname: TenantrySignInsRefused
        eval_time: 85m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Many sign-ins are past their limit
              runbook: docs/runbooks.md#tenantrysigninsrefused

  - name: An archive is in order for ten minutes, and then is not
    interval: 1m
    input_series:
      - { series: 'tenantry_archive_lag_seconds{instance="a", cluster="eu1"}', values: 2x9 62+60x50 }
      - { series: 'tenantry_archive_slot_given_up{instance="a", cluster="eu1"}', values: 0x9 1x50 }
      - { series: 'tenantry_archive_base_failing{instance="a", cluster="eu1"}', values: 0x9 1x50 }
      - { series: 'tenantry_archive_trial_failed{instance="a", cluster="eu1"}', values: 0x9 1x50 }
    alert_rule_test:
      - { alertname: TenantryArchiveBehind, eval_time: 13m, exp_alerts: [] }
      - alertname: TenantryArchiveBehind
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: eu1 }
            exp_annotations:
              summary: The archive of eu1 is behind
              runbook: docs/runbooks.md#tenantryarchivebehind
      - { alertname: TenantryArchiveSlotGivenUp, eval_time: 9m, exp_alerts: [] }
      - alertname: TenantryArchiveSlotGivenUp
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: eu1 }
            exp_annotations:
              summary: The archive of eu1 has given up its slot
              runbook: docs/runbooks.md#tenantryarchiveslotgivenup
      - { alertname: TenantryArchiveBaseFailing, eval_time: 35m, exp_alerts: [] }
      - alertname: TenantryArchiveBaseFailing
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, cluster: eu1 }
            exp_annotations:
              summary: The archive of eu1 gets no new base backup
              runbook: docs/runbooks.md#tenantryarchivebasefailing
      - { alertname: TenantryArchiveTrialFailed, eval_time: 9m, exp_alerts: [] }
      - alertname: TenantryArchiveTrialFailed
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, cluster: eu1 }
            exp_annotations:
              summary: A trial restore from the archive of eu1 has failed
              runbook: docs/runbooks.md#tenantryarchivetrialfailed
