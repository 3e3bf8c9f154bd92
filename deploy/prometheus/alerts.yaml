# Alert rules for Prometheus. Scrape every `pawpaw serve` in a job named pawpaw.
# For several servers, load the rules into a Prometheus for each, or aggregate by their label.
groups:
  - name: pawpaw
    rules:
      - alert: PawpawNodeDown
        expr: up{job="pawpaw"} == 0 or absent(up{job="pawpaw"})
        for: 5m
        labels: {severity: critical}
        annotations: {summary: A node cannot be scraped.}
      - alert: PawpawDatabaseAway
        expr: pawpaw_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The database does not answer, so no report is acknowledged."}
      # A full disk on another machine shows only while writes keep failing, so it can come and go.
      - alert: PawpawDiskFull
        expr: max_over_time(pawpaw_problem{kind="diskFull"}[5m]) == 1
        labels: {severity: critical}
        annotations: {summary: The disk of the database or the keeper is full. Free some space.}
      - alert: PawpawDiskFilling
        expr: predict_linear(pawpaw_disk_free_bytes[6h], 3 * 86400) < 0 and pawpaw_disk_free_bytes < 0.25 * pawpaw_disk_size_bytes
        for: 1h
        labels: {severity: warning}
        annotations: {summary: At this rate a disk is full in three days.}
      - alert: PawpawNodeProblem
        expr: pawpaw_problem{kind!="diskFull"} == 1 unless pawpaw_problem{kind="certificate"} unless pawpaw_problem{kind="reload"}
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A node has a problem of the kind {{ $labels.kind }}. `pawpaw status` explains it."}
      - alert: PawpawIdentityChanged
        expr: max(pawpaw_identity_changed) == 1
        labels: {severity: critical}
        annotations: {summary: "The server lacks a key that shipped apps pin, so they refuse it. `pawpaw status` says which."}
      - alert: PawpawStatementDue
        expr: max(pawpaw_statement_due) == 1
        labels: {severity: warning}
        annotations: {summary: "The publisher's statement is due for renewal. Once it expires, apps that pin the publisher answer nothing."}
      - alert: PawpawStatementExpiring
        expr: max(pawpaw_statement_due) == 1 and max(pawpaw_statement_expires_timestamp_seconds) - time() < 5 * 86400
        labels: {severity: critical}
        annotations: {summary: "The publisher's statement has under 5 days left, or has expired."}
      - alert: PawpawEnclaveUnendorsed
        expr: max(pawpaw_enclaves_unendorsed) > 0
        labels: {severity: critical}
        annotations: {summary: "The statement does not list an enclave that is running, so apps refuse its runs. `pawpaw status` says which."}
      - alert: PawpawCertificateExpiring
        expr: pawpaw_problem{kind="certificate"} == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "A node's TLS certificate is overdue for renewal, or has expired."}
      - alert: PawpawReloadFailing
        expr: pawpaw_problem{kind="reload"} == 1
        for: 15m
        labels: {severity: critical}
        annotations: {summary: "A node cannot read its new certificate, JWT keys or settings. `pawpaw status` says why."}
      - alert: PawpawKeysLost
        expr: max(pawpaw_runs_keys_lost) > 0
        labels: {severity: critical}
        annotations: {summary: Runs have lost their keys in the last 7 days. `pawpaw status` names their queries.}
      - alert: PawpawRunsHeldUp
        expr: max(pawpaw_runs_held_up) > 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: Runs are held up. `pawpaw status` says why.}
      - alert: PawpawNoCoordinator
        expr: sum(pawpaw_coordinator_leading) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No coordinator leads, so windows neither start nor close."}
      # Nodes that are not aggregators always give 0.
      - alert: PawpawNoEnclave
        expr: sum(pawpaw_enclave_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: No aggregator has an enclave and keepers that answer.}
      - alert: PawpawShardsKeepMoving
        expr: sum(increase(pawpaw_shard_moves_total[10m])) > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: Aggregators keep losing their leases.}
      - alert: PawpawReportsRetried
        expr: sum(rate(pawpaw_reports_total{receipt="retry"}[10m])) > 0.1 * sum(rate(pawpaw_reports_total[10m]))
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Devices are told to send over a tenth of their reports again.}
      - alert: PawpawOverloaded
        expr: rate(pawpaw_overloads_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: A forwarder turns devices away. Add another.}
      # These two need a scrape of the main port, with a viewer's token.
      - alert: PawpawWindowLow
        expr: max by (query) (pawpaw_window_reports_low) == 1
        labels: {severity: warning}
        annotations: {summary: "The newest window of {{ $labels.query }} had far fewer reports than usual."}
      - alert: PawpawQueryAlert
        expr: max by (query, alert) (pawpaw_alert_firing) == 1
        labels: {severity: warning}
        annotations: {summary: "The alert {{ $labels.alert }} of {{ $labels.query }} fires."}
