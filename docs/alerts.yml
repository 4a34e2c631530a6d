# Recommended Prometheus rules. operations.md says what to do about each.
#
# They take one job to be one database. Every replica reports the same gauges,
# hence max and not sum.
groups:
  - name: onceward
    rules:
      - alert: OncewardDatabaseUnreadable
        expr: max by (job) (onceward_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No replica can read Onceward's tables."}

      # A job that has been silent for a day is taken to be retired.
      - alert: OncewardMetricsMissing
        expr: max by (job) (max_over_time(onceward_up[1d])) unless max by (job) (onceward_up)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No replica reports Onceward's metrics."}

      - alert: OncewardNoRelay
        expr: max by (job) (onceward_outbox_relays) == 0 and max by (job) (onceward_outbox_pending + onceward_outbox_delayed) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Messages wait, and no relay is running."}

      - alert: OncewardOutboxBehind
        expr: max by (job) (onceward_outbox_oldest_pending_seconds) > 300
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "A message has waited in the outbox for over 5 minutes."}

      # OncewardOutboxBehind fires too. This one says why.
      - alert: OncewardOutboxRetrying
        expr: max by (job) (onceward_outbox_oldest_retrying_seconds) > 300
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "A message is still being retried after 5 minutes."}

      - alert: OncewardOutboxParked
        expr: max by (job) (onceward_outbox_parked) > 0
        labels: {severity: critical}
        annotations: {summary: "The relay has parked messages."}

      - alert: OncewardConsumerParked
        expr: max by (job, group) (onceward_consumer_parked) > 0
        labels: {severity: critical}
        annotations: {summary: "The group {{ $labels.group }} has parked messages."}

      - alert: OncewardConsumerSlow
        expr: histogram_quantile(0.95, sum by (job, group, le) (rate(onceward_process_lag_seconds_bucket[5m]))) > 60
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The P95 lag of the group {{ $labels.group }} is over a minute."}

      - alert: OncewardSagaStuck
        expr: max by (job, kind) (onceward_sagas{status="stuck"}) > 0
        labels: {severity: critical}
        annotations: {summary: "Sagas of the kind {{ $labels.kind }} are stuck."}

      - alert: OncewardSagaRetrying
        expr: max by (job) (onceward_sagas_oldest_retrying_seconds) > 300
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "A saga's step or undo is still being retried after 5 minutes."}

      - alert: OncewardSagasOverdue
        expr: max by (job) (onceward_sagas_overdue_seconds) > 60
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "A saga or a time-out is due, and no worker takes it up."}
