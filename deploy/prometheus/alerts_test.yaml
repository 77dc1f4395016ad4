# promtool test rules alerts_test.yaml
# Each alert fires on its trouble, and not on the near miss beside it, whose job is "fine".
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'fencepost_ready{job="bad"}', values: 1x30 stale}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostNoWorker",alertstate="firing"}
        eval_time: 30m
        exp_samples: []
      - expr: ALERTS{alertname="FencepostNoWorker",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostNoWorker",alertstate="firing",severity="critical"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_leader{job="bad",instance="a"}', values: 1x60}
      - {series: 'fencepost_ready{job="bad",instance="a"}', values: 0x60}
      - {series: 'fencepost_leader{job="fine",instance="a"}', values: 1x60}
      - {series: 'fencepost_ready{job="fine",instance="a"}', values: 1x60}
      - {series: 'fencepost_leader{job="fine",instance="b"}', values: 0x60}
      - {series: 'fencepost_ready{job="fine",instance="b"}', values: 1x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostNoLeader",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostNoLeader",alertstate="firing",severity="critical",job="bad"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_leader{job="bad",instance="a"}', values: 1x60}
      - {series: 'fencepost_ready{job="bad",instance="a"}', values: 1x60}
      - {series: 'fencepost_ready{job="bad",instance="b"}', values: 0x60}
      - {series: 'fencepost_leader{job="fine",instance="a"}', values: 0x60}
      - {series: 'fencepost_ready{job="fine",instance="a"}', values: 0x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostWorkerNotReady",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostWorkerNotReady",alertstate="firing",severity="warning",job="bad",instance="b"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_lag_seconds{job="bad"}', values: 45x60}
      - {series: 'fencepost_lag_seconds{job="fine"}', values: 0x55 90x4}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostLagging",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostLagging",alertstate="firing",severity="warning",job="bad"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_slot_headroom_bytes{job="bad",slot="s"}', values: 100x60}
      - {series: 'fencepost_slot_retained_bytes{job="bad",slot="s"}', values: 900x60}
      - {series: 'fencepost_slot_headroom_bytes{job="fine",slot="s"}', values: 900x60}
      - {series: 'fencepost_slot_retained_bytes{job="fine",slot="s"}', values: 100x60}
      - {series: 'fencepost_slot_headroom_bytes{job="fine",slot="s_replay"}', values: 100x60}
      - {series: 'fencepost_slot_retained_bytes{job="fine",slot="s_replay"}', values: 900x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostSlotNearlyLost",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostSlotNearlyLost",alertstate="firing",severity="critical",job="bad",slot="s"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_slot_retained_bytes{job="bad",slot="s"}', values: 9e9x60}
      - {series: 'fencepost_slot_retained_bytes{job="fine",slot="s"}', values: 3e9x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostWALRetained",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostWALRetained",alertstate="firing",severity="critical",job="bad",slot="s"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_gaps_total{job="bad"}', values: _x50 1x10}
      - {series: 'fencepost_gaps_total{job="fine"}', values: 1x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostGap",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostGap",alertstate="firing",severity="warning",job="bad"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_resets_total{job="bad",reason="redis_lost_data"}', values: 0x30 1x9 2x9 3x9}
      - {series: 'fencepost_resets_total{job="fine",reason="redis_lost_data"}', values: 0x30 1x29}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostResets",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostResets",alertstate="firing",severity="warning",job="bad",reason="redis_lost_data"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_domain_open{job="bad",domain="room"}', values: 0x60}
      - {series: 'fencepost_domain_open{job="fine",domain="room"}', values: 1x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostDomainClosed",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostDomainClosed",alertstate="firing",severity="warning",job="bad",domain="room"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_bad_rows_total{job="bad",domain="room"}', values: 0+1x60}
      - {series: 'fencepost_bad_rows_total{job="fine",domain="room"}', values: 4x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostBadRows",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostBadRows",alertstate="firing",severity="warning",job="bad",domain="room"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_failures_total{job="bad",task="trim"}', values: 0+5x60}
      - {series: 'fencepost_failures_total{job="fine",task="trim"}', values: 0x50 9x9}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostTaskFailing",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostTaskFailing",alertstate="firing",severity="warning",job="bad",task="trim"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_reservations_overdue{job="bad"}', values: 2x60}
      - {series: 'fencepost_leader{job="bad"}', values: 1x60}
      - {series: 'fencepost_reservations_overdue{job="fine"}', values: 2x60}
      - {series: 'fencepost_leader{job="fine"}', values: 0x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostReservationsOverdue",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostReservationsOverdue",alertstate="firing",severity="warning",job="bad"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_patrol_drift{job="bad",domain="room"}', values: 3x60}
      - {series: 'fencepost_patrol_drift{job="fine",domain="room"}', values: 3x30 0x29}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostDrift",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostDrift",alertstate="firing",severity="warning",job="bad",domain="room"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_patrol_age_seconds{job="bad",domain="room"}', values: 7000+60x60}
      - {series: 'fencepost_patrol_age_seconds{job="fine",domain="room"}', values: 0+60x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostPatrolStale",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostPatrolStale",alertstate="firing",severity="warning",job="bad",domain="room"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_outbox_backlog{job="bad"}', values: 20000x60}
      - {series: 'fencepost_outbox_backlog{job="fine"}', values: 50x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostOutboxBacklog",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostOutboxBacklog",alertstate="firing",severity="warning",job="bad"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_outbox_parked{job="bad"}', values: 1x60}
      - {series: 'fencepost_outbox_parked{job="fine"}', values: 0x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostOutboxParked",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostOutboxParked",alertstate="firing",severity="warning",job="bad"}'}]

  - interval: 1m
    input_series:
      - {series: 'fencepost_rule_tasks{job="bad"}', values: 20000x60}
      - {series: 'fencepost_rule_tasks{job="fine"}', values: 50x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostRuleTasksPilingUp",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostRuleTasksPilingUp",alertstate="firing",severity="warning",job="bad"}'}]

  - interval: 1m
    input_series:
      - {series: 'cache_db_fallback_total{job="bad",reason="unavailable"}', values: 0+9x60}
      - {series: 'cache_db_fallback_total{job="fine",reason="miss"}', values: 0+9x60}
    promql_expr_test:
      - expr: ALERTS{alertname="FencepostClientsBypassRedis",alertstate="firing"}
        eval_time: 60m
        exp_samples: [{value: 1, labels: 'ALERTS{alertname="FencepostClientsBypassRedis",alertstate="firing",severity="warning",job="bad",reason="unavailable"}'}]
