# Each alert is quiet at the first time, and fires at the second.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'dtm_damaged'
        values: 0 0 1
    alert_rule_test:
      - eval_time: 1m
        alertname: DtmDamage
      - eval_time: 2m
        alertname: DtmDamage
        exp_alerts:
          - exp_labels:
              severity: critical
            exp_annotations:
              summary: The stores of a transaction disagree. Run dtm status.

  - interval: 1m
    input_series:
      - series: 'dtm_problems'
        values: 1 1 0 1 1 1
    alert_rule_test:
      - eval_time: 4m
        alertname: DtmNeedsAttention
      - eval_time: 5m
        alertname: DtmNeedsAttention
        exp_alerts:
          - exp_labels:
              severity: warning
            exp_annotations:
              summary: Work is stuck, or a store or the log is down. Run dtm status.

  - interval: 1m
    input_series:
      - series: 'dtm_oldest_unfinished_seconds'
        values: 0+60x10
    alert_rule_test:
      - eval_time: 5m
        alertname: DtmOldTransaction
      - eval_time: 7m
        alertname: DtmOldTransaction
        exp_alerts:
          - exp_labels:
              severity: critical
            exp_annotations:
              summary: A transaction is over five minutes old, and may hold locks. Run dtm list.

  - interval: 1m
    input_series:
      - series: 'dtm_backlog_held_messages{job="shop", instance="one", store="events"}'
        values: 0 0 3 3 3
      - series: 'dtm_backlog_held_messages{job="shop", instance="two", store="events"}'
        values: 0 0 3 3 3
      - series: 'dtm_backlog_held_messages{job="bank", instance="three", store="events"}'
        values: 0 0 1 0 0
    alert_rule_test:
      - eval_time: 2m
        alertname: DtmMessagesRefused
      - eval_time: 3m
        alertname: DtmMessagesRefused
        exp_alerts:
          - exp_labels:
              severity: warning
              job: shop
              store: events
            exp_annotations:
              summary: Messages for events are refused, and 3 are held. Run dtm outbox.

  - interval: 1m
    input_series:
      - series: 'dtm_backlog_oldest_seconds{job="shop", instance="one", store="events"}'
        values: 0+60x5
      - series: 'dtm_backlog_oldest_seconds{job="shop", instance="two", store="events"}'
        values: 0+60x5
    alert_rule_test:
      - eval_time: 1m
        alertname: DtmBacklog
      - eval_time: 3m
        alertname: DtmBacklog
        exp_alerts:
          - exp_labels:
              severity: warning
              job: shop
              store: events
            exp_annotations:
              summary: Committed messages have not reached events for over a minute.

  - interval: 1m
    input_series:
      - series: 'dtm_outcomes_total{outcome="unknown"}'
        values: _ _ 1 1
    alert_rule_test:
      - eval_time: 1m
        alertname: DtmUnknownOutcome
      - eval_time: 3m
        alertname: DtmUnknownOutcome
        exp_alerts:
          - exp_labels:
              severity: warning
              outcome: unknown
            exp_annotations:
              summary: A store could not say whether a commit happened. Look for it in that store.

  - interval: 1m
    input_series:
      - series: 'dtm_outcomes_total{outcome="commit"}'
        values: 0+100x30
      - series: 'dtm_outcomes_total{outcome="abort", reason="aborted"}'
        values: 0+50x30
      - series: 'dtm_outcomes_total{outcome="abort", reason="timeout"}'
        values: 0x10 0+20x20
    alert_rule_test:
      - eval_time: 10m
        alertname: DtmManyAborts
      - eval_time: 25m
        alertname: DtmManyAborts
        exp_alerts:
          - exp_labels:
              severity: warning
            exp_annotations:
              summary: Over 5% of transactions abort for a failed connection or a timeout.

  - interval: 1m
    input_series:
      - series: 'dtm_loop_held_up{kind="consumer", name="mail"}'
        values: 1 0 1 1 1
    alert_rule_test:
      - eval_time: 3m
        alertname: DtmConsumerHeldUp
      - eval_time: 4m
        alertname: DtmConsumerHeldUp
        exp_alerts:
          - exp_labels:
              severity: warning
              name: mail
            exp_annotations:
              summary: The consumer mail is held up. Run dtm status.

  - interval: 1m
    input_series:
      - series: 'dtm_loop_events_total{kind="consumer", name="mail", event="given_up"}'
        values: 0 0 0 1
    alert_rule_test:
      - eval_time: 2m
        alertname: DtmMessagesSetAside
      - eval_time: 3m
        alertname: DtmMessagesSetAside
        exp_alerts:
          - exp_labels:
              severity: warning
              name: mail
            exp_annotations:
              summary: The consumer mail has set messages aside. Run dtm set-aside.

  - interval: 1m
    input_series:
      - series: 'dtm_jobs_oldest_seconds{name="mail"}'
        values: 250 310 370
    alert_rule_test:
      - eval_time: 1m
        alertname: DtmJobsLate
      - eval_time: 2m
        alertname: DtmJobsLate
        exp_alerts:
          - exp_labels:
              severity: warning
              name: mail
            exp_annotations:
              summary: A job of mail has been due for over five minutes. Run dtm jobs.

  - interval: 1m
    input_series:
      - series: 'dtm_jobs_failed{name="mail"}'
        values: 0 0 1
    alert_rule_test:
      - eval_time: 1m
        alertname: DtmJobsFailed
      - eval_time: 2m
        alertname: DtmJobsFailed
        exp_alerts:
          - exp_labels:
              severity: warning
              name: mail
            exp_annotations:
              summary: Jobs of mail have failed for good. Run dtm jobs.
