# Alerts on the metrics of a dtm node. docs/runbook.md says what to do about each.
groups:
  - name: dtm
    rules:
      - alert: DtmDamage
        expr: dtm_damaged > 0
        labels:
          severity: critical
        annotations:
          summary: The stores of a transaction disagree. Run dtm status.

      - alert: DtmNeedsAttention
        expr: dtm_problems > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Work is stuck, or a store or the log is down. Run dtm status.

      # Raise this above your longest timeout, and above the outages that messages in a log should ride out.
      - alert: DtmOldTransaction
        expr: dtm_oldest_unfinished_seconds > 300
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A transaction is over five minutes old, and may hold locks. Run dtm list.

      # Every replica of a service reports the same outbox, so these two take the maximum, and fire once.
      # If `job` does not tell your services apart, add the label that does.
      - alert: DtmMessagesRefused
        expr: max by (job, store) (dtm_backlog_held_messages) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Messages for {{ $labels.store }} are refused, and {{ $value }} are held. Run dtm outbox.

      - alert: DtmBacklog
        expr: max by (job, store) (dtm_backlog_oldest_seconds) > 60
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Committed messages have not reached {{ $labels.store }} for over a minute.

      - alert: DtmConsumerHeldUp
        expr: max by (job, name, source) (dtm_loop_held_up{kind="consumer"}) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: The consumer {{ $labels.name }} is held up. Run dtm status.

      - alert: DtmMessagesSetAside
        expr: sum by (job, name) (increase(dtm_loop_events_total{kind="consumer", event="given_up"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: The consumer {{ $labels.name }} has set messages aside. Run dtm set-aside.

      - alert: DtmJobsLate
        expr: max by (job, name) (dtm_jobs_oldest_seconds) > 300
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: A job of {{ $labels.name }} has been due for over five minutes. Run dtm jobs.

      - alert: DtmJobsFailed
        expr: max by (job, name) (dtm_jobs_failed) > 0
        labels:
          severity: warning
        annotations:
          summary: Jobs of {{ $labels.name }} have failed for good. Run dtm jobs.

      # The second half catches a counter that begins at its first event.
      - alert: DtmUnknownOutcome
        expr: >
          increase(dtm_outcomes_total{outcome="unknown"}[10m]) > 0
          or (dtm_outcomes_total{outcome="unknown"} > 0 unless dtm_outcomes_total offset 10m)
        labels:
          severity: warning
        annotations:
          summary: A store could not say whether a commit happened. Look for it in that store.

      # Aborts that the application asked for, and conflicts, are left out.
      - alert: DtmManyAborts
        expr: >
          sum without (outcome, reason)
            (rate(dtm_outcomes_total{outcome="abort", reason=~"comm_fail|log_fail|timeout|part_timeout"}[5m]))
          / sum without (outcome, reason) (rate(dtm_outcomes_total[5m])) > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Over 5% of transactions abort for a failed connection or a timeout.
