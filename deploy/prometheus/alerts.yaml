# Rules group by job, so give each deployment its own. Fit the thresholds to your disk and your patrols.
groups:
  - name: fencepost
    rules:
      - alert: FencepostNoWorker
        expr: absent(fencepost_ready)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker is being scraped
          description: Caches miss unfenced writes, and the slot retains WAL. Start a worker; `cdcworker status` works without one.

      - alert: FencepostNoLeader
        expr: max by (job) (fencepost_leader * fencepost_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker is applying changes
          description: Caches miss unfenced writes, and the slot retains WAL. Run `cdcworker status`, and read the workers' logs.

      - alert: FencepostWorkerNotReady
        expr: fencepost_ready == 0 and on (job) max by (job) (fencepost_leader * fencepost_ready) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} could not take over"
          description: Another worker leads, but this one is not ready. Read its log.

      - alert: FencepostLagging
        expr: max by (job) (fencepost_lag_seconds) > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The worker is over 30 seconds behind
          description: Look for a bulk write, a slow Redis, or a commit that waits for a synchronous standby.

      - alert: FencepostSlotNearlyLost
        expr: min by (job, slot) (fencepost_slot_headroom_bytes{slot!~".+_replay"} <= fencepost_slot_retained_bytes)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Slot {{ $labels.slot }} has used half of its WAL cap"
          description: Past max_slot_wal_keep_size the slot is lost and the caches are reset. Get a worker streaming, or raise the cap.

      - alert: FencepostWALRetained
        expr: max by (job, slot) (fencepost_slot_retained_bytes) > 8 * 2 ^ 30
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Slot {{ $labels.slot }} retains over 8 GiB of WAL"
          description: PostgreSQL's disk is filling. Get a worker streaming, end any very old transaction, or run `cdcworker teardown`.

      - alert: FencepostGap
        # A gap is often found at startup, before the counter was ever scraped at zero.
        expr: >-
          sum by (job) (increase(fencepost_gaps_total[30m])) > 0
          or sum by (job) (fencepost_gaps_total unless fencepost_gaps_total offset 30m) > 0
        labels: {severity: warning}
        annotations:
          summary: Some WAL could not be delivered
          description: Fenced caches were reset, but readers of the streams missed entries. `cdcworker status` shows the range and the cause.

      - alert: FencepostResets
        expr: sum by (job, reason) (increase(fencepost_resets_total[1h])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "Caches keep being reset ({{ $labels.reason }})"
          description: Each reset sends reads to PostgreSQL. Look for a Redis or PostgreSQL that restarts, or for repeated DDL.

      - alert: FencepostDomainClosed
        expr: min by (job, domain) (fencepost_domain_open) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Domain {{ $labels.domain }} is closed"
          description: Its reads go to PostgreSQL. `cdcworker check` prints the fix.

      - alert: FencepostBadRows
        expr: sum by (job, domain) (increase(fencepost_bad_rows_total[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Rows of {{ $labels.domain }} have no usable key or version"
          description: They are invalidated more widely, which costs hits. The leader's log names the column.

      - alert: FencepostTaskFailing
        expr: sum by (job, task) (increase(fencepost_failures_total[5m])) > 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The worker's task {{ $labels.task }} keeps failing"
          description: The worker's log has the error.

      - alert: FencepostReservationsOverdue
        expr: max by (job) (fencepost_reservations_overdue and fencepost_leader == 1) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Writers hold reservations past their lease
          description: Reads of those keys go to PostgreSQL. The status page shows each transaction's id; find it in pg_stat_activity.

      - alert: FencepostDrift
        expr: max by (job, domain) (fencepost_patrol_drift) > 0
        labels: {severity: warning}
        annotations:
          summary: "The last patrol found drift in {{ $labels.domain }}"
          description: Some change bypassed the stream. `repair patrol --dry-run` shows what is left.

      - alert: FencepostPatrolStale
        expr: min by (job, domain) (fencepost_patrol_age_seconds) > 2 * 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No patrol of {{ $labels.domain }} has finished in two hours"
          description: Check patrol.interval or the CronJob, and whether patrol.rate suits the table's size.

      - alert: FencepostOutboxBacklog
        expr: max by (job) (fencepost_outbox_backlog) > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 10,000 outbox rows are waiting
          description: Events are written faster than they are delivered. Run `cdcworker status`.

      - alert: FencepostOutboxParked
        expr: max by (job) (fencepost_outbox_parked) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Outbox rows are parked as undeliverable
          description: "`repair outbox list` shows each with its reason."

      - alert: FencepostRuleTasksPilingUp
        expr: max by (job) (fencepost_rule_tasks) > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 10,000 pattern deletes and messages are waiting
          description: The keys that they name are stale meanwhile. Check rules_redis, and prefer delete to delete_matching.

      - alert: FencepostClientsBypassRedis
        expr: sum by (job, reason) (rate(cache_db_fallback_total{reason=~"unavailable|recovering|closed"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An application's reads bypass the cache ({{ $labels.reason }})"
          description: They are correct, but PostgreSQL carries them all. Check that the application can reach Redis, and run `cdcworker status`.
