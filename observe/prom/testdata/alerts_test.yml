rule_files:
  - ../../../docs/alerts.yml

tests:
  - name: unreadable only once every replica says so
    interval: 1m
    input_series:
      - {series: 'onceward_up{job="shop",instance="a"}', values: 0x9}
      - {series: 'onceward_up{job="shop",instance="b"}', values: 1x3 0x3 1}
    alert_rule_test:
      - {alertname: OncewardDatabaseUnreadable, eval_time: 3m, exp_alerts: []}
      - alertname: OncewardDatabaseUnreadable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations: {summary: "No replica can read Onceward's tables."}
      - {alertname: OncewardDatabaseUnreadable, eval_time: 8m, exp_alerts: []}

  - name: missing for one job while another reports
    interval: 1m
    input_series:
      - {series: 'onceward_up{job="shop"}', values: 1 1 stale _x5 1}
      - {series: 'onceward_up{job="other"}', values: 1x9}
    alert_rule_test:
      - {alertname: OncewardMetricsMissing, eval_time: 1m, exp_alerts: []}
      - alertname: OncewardMetricsMissing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations: {summary: "No replica reports Onceward's metrics."}
      - {alertname: OncewardMetricsMissing, eval_time: 8m, exp_alerts: []}

  - name: no relay matters only with messages to send
    interval: 1m
    input_series:
      - {series: 'onceward_outbox_relays{job="shop"}', values: 0x7 1}
      - {series: 'onceward_outbox_pending{job="shop"}', values: 0x3 5x4}
      - {series: 'onceward_outbox_delayed{job="shop"}', values: 0x8}
    alert_rule_test:
      - {alertname: OncewardNoRelay, eval_time: 3m, exp_alerts: []}
      - alertname: OncewardNoRelay
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations: {summary: "Messages wait, and no relay is running."}
      - {alertname: OncewardNoRelay, eval_time: 8m, exp_alerts: []}

  - name: behind after five minutes
    interval: 1m
    input_series:
      - {series: 'onceward_outbox_oldest_pending_seconds{job="shop"}', values: 0+60x9 0}
    alert_rule_test:
      - {alertname: OncewardOutboxBehind, eval_time: 7m, exp_alerts: []}
      - alertname: OncewardOutboxBehind
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations: {summary: "A message has waited in the outbox for over 5 minutes."}
      - {alertname: OncewardOutboxBehind, eval_time: 10m, exp_alerts: []}

  - name: one alert for a parked message that two replicas see
    interval: 1m
    input_series:
      - {series: 'onceward_outbox_parked{job="shop",instance="a"}', values: 0 1 0}
      - {series: 'onceward_outbox_parked{job="shop",instance="b"}', values: 0 1 0}
    alert_rule_test:
      - {alertname: OncewardOutboxParked, eval_time: 0m, exp_alerts: []}
      - alertname: OncewardOutboxParked
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations: {summary: "The relay has parked messages."}
      - {alertname: OncewardOutboxParked, eval_time: 2m, exp_alerts: []}

  - name: a group's gauge comes and goes
    interval: 1m
    input_series:
      - {series: 'onceward_consumer_parked{job="shop",group="ledger"}', values: _ 1 stale}
    alert_rule_test:
      - {alertname: OncewardConsumerParked, eval_time: 0m, exp_alerts: []}
      - alertname: OncewardConsumerParked
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical, group: ledger}
            exp_annotations: {summary: "The group ledger has parked messages."}
      - {alertname: OncewardConsumerParked, eval_time: 2m, exp_alerts: []}

  - name: slow for ten minutes
    interval: 1m
    input_series:
      - {series: 'onceward_process_lag_seconds_bucket{job="shop",group="ledger",le="60"}', values: 0+90x15 1450+100x9}
      - {series: 'onceward_process_lag_seconds_bucket{job="shop",group="ledger",le="300"}', values: 0+100x25}
      - {series: 'onceward_process_lag_seconds_bucket{job="shop",group="ledger",le="+Inf"}', values: 0+100x25}
    alert_rule_test:
      - {alertname: OncewardConsumerSlow, eval_time: 9m, exp_alerts: []}
      - alertname: OncewardConsumerSlow
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: shop, severity: warning, group: ledger}
            exp_annotations: {summary: "The P95 lag of the group ledger is over a minute."}
      - {alertname: OncewardConsumerSlow, eval_time: 24m, exp_alerts: []}

  - name: stuck, and no other status
    interval: 1m
    input_series:
      - {series: 'onceward_sagas{job="shop",kind="checkout",status="stuck"}', values: _ 1 stale}
      - {series: 'onceward_sagas{job="shop",kind="checkout",status="running"}', values: 9x2}
    alert_rule_test:
      - {alertname: OncewardSagaStuck, eval_time: 0m, exp_alerts: []}
      - alertname: OncewardSagaStuck
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical, kind: checkout}
            exp_annotations: {summary: "Sagas of the kind checkout are stuck."}
      - {alertname: OncewardSagaStuck, eval_time: 2m, exp_alerts: []}

  - name: overdue after a minute
    interval: 1m
    input_series:
      - {series: 'onceward_sagas_overdue_seconds{job="shop"}', values: 0+60x5 0}
    alert_rule_test:
      - {alertname: OncewardSagasOverdue, eval_time: 3m, exp_alerts: []}
      - alertname: OncewardSagasOverdue
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations: {summary: "A saga or a time-out is due, and no worker takes it up."}
      - {alertname: OncewardSagasOverdue, eval_time: 6m, exp_alerts: []}

  - name: a message retried for five minutes
    interval: 1m
    input_series:
      - {series: 'onceward_outbox_oldest_retrying_seconds{job="shop"}', values: 0+60x9 0}
    alert_rule_test:
      - {alertname: OncewardOutboxRetrying, eval_time: 7m, exp_alerts: []}
      - alertname: OncewardOutboxRetrying
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: shop, severity: warning}
            exp_annotations: {summary: "A message is still being retried after 5 minutes."}
      - {alertname: OncewardOutboxRetrying, eval_time: 10m, exp_alerts: []}

  - name: a saga retried for five minutes
    interval: 1m
    input_series:
      - {series: 'onceward_sagas_oldest_retrying_seconds{job="shop"}', values: 0+60x9 0}
    alert_rule_test:
      - {alertname: OncewardSagaRetrying, eval_time: 7m, exp_alerts: []}
      - alertname: OncewardSagaRetrying
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: shop, severity: critical}
            exp_annotations: {summary: "A saga's step or undo is still being retried after 5 minutes."}
      - {alertname: OncewardSagaRetrying, eval_time: 10m, exp_alerts: []}
