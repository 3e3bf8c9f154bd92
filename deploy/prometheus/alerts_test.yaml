# Run with: promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a healthy cluster raises nothing, and nor do brief faults
    interval: 1m
    input_series:
      - {series: 'up{job="pawpaw", instance="a"}', values: 1x20 0x2 1x100}
      - {series: 'pawpaw_database_up{instance="a"}', values: 1x20 0 1x100}
      - {series: 'pawpaw_problem{instance="a", kind="diskFull"}', values: 0x120}
      - {series: 'pawpaw_problem{instance="a", kind="schedule"}', values: 0x20 1x2 0x100}
      - {series: 'pawpaw_disk_free_bytes{instance="a", of="database"}', values: 200x120}
      - {series: 'pawpaw_disk_size_bytes{instance="a", of="database"}', values: 1000x120}
      - {series: 'pawpaw_identity_changed{instance="a"}', values: 0x120}
      - {series: 'pawpaw_statement_due{instance="a"}', values: 0x120}
      - {series: 'pawpaw_statement_expires_timestamp_seconds{instance="a"}', values: 0x120}
      - {series: 'pawpaw_enclaves_unendorsed{instance="a"}', values: 0x120}
      - {series: 'pawpaw_problem{instance="a", kind="certificate"}', values: 0x120}
      - {series: 'pawpaw_problem{instance="a", kind="reload"}', values: 0x20 1x2 0x100}
      - {series: 'pawpaw_runs_keys_lost{instance="a"}', values: 0x120}
      - {series: 'pawpaw_runs_held_up{instance="a"}', values: 0x20 3x5 0x100}
      - {series: 'pawpaw_coordinator_leading{instance="a"}', values: 1x20 0x100}
      - {series: 'pawpaw_coordinator_leading{instance="b"}', values: 0x22 1x100}
      - {series: 'pawpaw_enclave_up{instance="a"}', values: 1x120}
      - {series: 'pawpaw_enclave_up{instance="b"}', values: 0x120}
      - {series: 'pawpaw_shard_moves_total{instance="b"}', values: 0x20 8x100}
      - {series: 'pawpaw_reports_total{instance="a", receipt="accepted"}', values: 0+100x120}
      - {series: 'pawpaw_reports_total{instance="a", receipt="retry"}', values: 0+5x120}
      - {series: 'pawpaw_overloads_total{instance="a"}', values: 0x20 9x100}
      - {series: 'pawpaw_window_reports_low{instance="a", query="q"}', values: 0x120}
      - {series: 'pawpaw_alert_firing{instance="a", query="q", alert="slow"}', values: 0x120}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 2h, exp_samples: []}

  - name: each lasting fault raises its alert
    interval: 1m
    input_series:
      - {series: 'up{job="pawpaw", instance="b"}', values: 0x120}
      - {series: 'pawpaw_database_up{instance="a"}', values: 0x120}
      - {series: 'pawpaw_problem{instance="a", kind="diskFull"}', values: 0x115 1 0x4}
      - {series: 'pawpaw_problem{instance="a", kind="diskLow"}', values: 1x120}
      - {series: 'pawpaw_disk_free_bytes{instance="a", of="keeper"}', values: 200-1x120}
      - {series: 'pawpaw_disk_size_bytes{instance="a", of="keeper"}', values: 1000x120}
      - {series: 'pawpaw_identity_changed{instance="a"}', values: 1x120}
      - {series: 'pawpaw_statement_due{instance="a"}', values: 1x120}
      - {series: 'pawpaw_statement_expires_timestamp_seconds{instance="a"}', values: 86400x120}
      - {series: 'pawpaw_enclaves_unendorsed{instance="a"}', values: 1x120}
      - {series: 'pawpaw_problem{instance="a", kind="certificate"}', values: 1x120}
      - {series: 'pawpaw_problem{instance="a", kind="reload"}', values: 1x120}
      - {series: 'pawpaw_runs_keys_lost{instance="a"}', values: 1x120}
      - {series: 'pawpaw_runs_held_up{instance="a"}', values: 3x120}
      - {series: 'pawpaw_coordinator_leading{instance="a"}', values: 0x120}
      - {series: 'pawpaw_enclave_up{instance="a"}', values: 0x120}
      - {series: 'pawpaw_shard_moves_total{instance="a"}', values: 0+1x120}
      - {series: 'pawpaw_reports_total{instance="a", receipt="accepted"}', values: 0+100x120}
      - {series: 'pawpaw_reports_total{instance="a", receipt="retry"}', values: 0+20x120}
      - {series: 'pawpaw_overloads_total{instance="a"}', values: 0+1x120}
      - {series: 'pawpaw_window_reports_low{instance="a", query="q"}', values: 1x120}
      - {series: 'pawpaw_alert_firing{instance="a", query="q", alert="slow"}', values: 1x120}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="PawpawNodeDown"}', value: 1}
          - {labels: '{alertname="PawpawDatabaseAway"}', value: 1}
          - {labels: '{alertname="PawpawDiskFull"}', value: 1}
          - {labels: '{alertname="PawpawDiskFilling"}', value: 1}
          - {labels: '{alertname="PawpawNodeProblem"}', value: 1}
          - {labels: '{alertname="PawpawIdentityChanged"}', value: 1}
          - {labels: '{alertname="PawpawStatementDue"}', value: 1}
          - {labels: '{alertname="PawpawStatementExpiring"}', value: 1}
          - {labels: '{alertname="PawpawEnclaveUnendorsed"}', value: 1}
          - {labels: '{alertname="PawpawCertificateExpiring"}', value: 1}
          - {labels: '{alertname="PawpawReloadFailing"}', value: 1}
          - {labels: '{alertname="PawpawKeysLost"}', value: 1}
          - {labels: '{alertname="PawpawRunsHeldUp"}', value: 1}
          - {labels: '{alertname="PawpawNoCoordinator"}', value: 1}
          - {labels: '{alertname="PawpawNoEnclave"}', value: 1}
          - {labels: '{alertname="PawpawShardsKeepMoving"}', value: 1}
          - {labels: '{alertname="PawpawReportsRetried"}', value: 1}
          - {labels: '{alertname="PawpawOverloaded"}', value: 1}
          - {labels: '{alertname="PawpawWindowLow"}', value: 1}
          - {labels: '{alertname="PawpawQueryAlert"}', value: 1}
