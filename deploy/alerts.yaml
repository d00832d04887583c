# docs/alerts.md says what each alert means and what to do. The scrape job must be named segmentd.
groups:
  - name: segmentd-calls
    rules:
      - alert: SegmentdDown
        expr: absent(up{job="segmentd"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No replica of segmentd answers Prometheus.

      - alert: SegmentdReplicaDown
        expr: up{job="segmentd"} == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The replica {{ $labels.instance }} does not answer Prometheus.

      - alert: SegmentdCallsFailing
        # The first condition keeps one failure of a rare call from paging anyone.
        expr: |
          sum by (method) (rate(segmentd_rpc_requests_total{code=~"UNAVAILABLE|INTERNAL|UNKNOWN|DATA_LOSS|DEADLINE_EXCEEDED"}[5m])) > 0.02
          and
          sum by (method) (rate(segmentd_rpc_requests_total{code=~"UNAVAILABLE|INTERNAL|UNKNOWN|DATA_LOSS|DEADLINE_EXCEEDED"}[5m]))
            / sum by (method) (rate(segmentd_rpc_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 5% of the calls to {{ $labels.method }} fail.

      - alert: SegmentdChecksSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(segmentd_rpc_duration_seconds_bucket{method="MembershipService/Check"}[5m]))) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The 99th percentile of Check is {{ $value | humanizeDuration }}.

      - alert: SegmentdSheddingLoad
        expr: rate(segmentd_rpc_shed_total[2m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The replica {{ $labels.instance }} is turning calls away.

  - name: segmentd-stores
    rules:
      - alert: SegmentdStoreDown
        expr: min by (store, shard) (segmentd_store_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A replica cannot reach {{ $labels.store }} {{ $labels.shard }}.

      - alert: SegmentdCommitsSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(segmentd_commit_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The 99th percentile of commits is {{ $value | humanizeDuration }}.

      - alert: SegmentdFlushBehind
        expr: max by (workspace, lane) (segmentd_flush_lag_seconds) > 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: ClickHouse is {{ $value | humanizeDuration }} behind on the {{ $labels.lane }} of {{ $labels.workspace }}.

      - alert: SegmentdLogGrowing
        expr: max by (workspace) (segmentd_unmarked_revisions) > 0 unless max by (workspace) (resets(segmentd_unmarked_revisions[2h])) > 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: No commit of {{ $labels.workspace }} has been marked as flushed for hours.

      - alert: SegmentdBacklogFilling
        expr: max by (workspace) (segmentd_backlog_fullness_ratio) > 0.8
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The backlog of {{ $labels.workspace }} is {{ $value | humanizePercentage }} full.

  - name: segmentd-workspaces
    rules:
      - alert: SegmentdWorkspaceNotLoading
        expr: sum by (workspace) (increase(segmentd_load_failures_total[3m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The workspace {{ $labels.workspace }} keeps failing to load.

      - alert: SegmentdNoWriter
        expr: max by (workspace) (segmentd_writer) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The workspace {{ $labels.workspace }} has followers but no writer.

      - alert: SegmentdWriterFlapping
        expr: sum by (workspace) (increase(segmentd_takeovers_total[10m])) > 3
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The workspace {{ $labels.workspace }} keeps changing its writer.

      - alert: SegmentdFollowerBehind
        expr: segmentd_follower_lag_seconds > 30
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The replica {{ $labels.instance }} may be {{ $value | humanizeDuration }} behind on {{ $labels.workspace }}.

  - name: segmentd-segments
    rules:
      - alert: SegmentdDrift
        # increase() misses a series that is above zero when it first appears.
        expr: |
          sum by (workspace) (
            increase(segmentd_drifted_contacts_total[1h]) > 0
            or (segmentd_drifted_contacts_total > 0 unless segmentd_drifted_contacts_total offset 1h)
          )
        labels: { severity: warning }
        annotations:
          summary: An audit found wrong members in {{ $labels.workspace }}.

      - alert: SegmentdEvaluationBehind
        expr: max by (workspace) (segmentd_evaluation_lag_seconds) > 60
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Live segments of {{ $labels.workspace }} are {{ $value | humanizeDuration }} behind.

      - alert: SegmentdEvaluationFailing
        expr: sum by (tier) (rate(segmentd_evaluation_errors_total[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Evaluation keeps failing in the tier {{ $labels.tier }}.

      - alert: SegmentdSegmentsFailed
        expr: max by (workspace) (segmentd_segments{readiness="failed"}) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The workspace {{ $labels.workspace }} has failed segments.

      - alert: SegmentdConsumerBehind
        expr: max by (workspace, consumer) (segmentd_consumer_lag_seconds) > 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The consumer {{ $labels.consumer }} of {{ $labels.workspace }} is {{ $value | humanizeDuration }} behind.
