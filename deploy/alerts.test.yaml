# promtool test rules deploy/alerts.test.yaml
# Each check lists all that is firing, so an alert that should be quiet fails it too.
rule_files: [alerts.yaml]
tests:
  - name: One replica goes, then the other
    interval: 1m
    input_series:
      - { series: 'up{job="segmentd",instance="a"}', values: 1x4 0x30 }
      - { series: 'up{job="segmentd",instance="b"}', values: 1x19 0x15 }
      - { series: 'up{job="other",instance="c"}', values: 0x35 }
    promql_expr_test:
      - expr: &firing count without (alertstate) (ALERTS{alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: *firing
        eval_time: 21m
        exp_samples:
          - { labels: '{alertname="SegmentdReplicaDown",severity="warning",job="segmentd",instance="a"}', value: 1 }
      - expr: *firing
        eval_time: 22m
        exp_samples:
          - { labels: '{alertname="SegmentdDown",severity="critical"}', value: 1 }
          - { labels: '{alertname="SegmentdReplicaDown",severity="warning",job="segmentd",instance="a"}', value: 1 }

  - name: Only the faults of the service count, and only above both thresholds
    interval: 1m
    input_series:
      - &up { series: 'up{job="segmentd"}', values: 1x140 }
      - { series: 'segmentd_rpc_requests_total{method="Bad",code="OK"}', values: 0+90x20 }
      - { series: 'segmentd_rpc_requests_total{method="Bad",code="UNAVAILABLE"}', values: 0+10x20 }
      - { series: 'segmentd_rpc_requests_total{method="Good",code="OK"}', values: 0+100x20 }
      - { series: 'segmentd_rpc_requests_total{method="Good",code="INTERNAL"}', values: 0+4x20 }
      - { series: 'segmentd_rpc_requests_total{method="Good",code="NOT_FOUND"}', values: 0+100x20 }
      - { series: 'segmentd_rpc_requests_total{method="Rare",code="INTERNAL"}', values: 0+1x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="SegmentdCallsFailing",severity="critical",method="Bad"}', value: 1 }

  - name: Checks turn slow, while another method always is
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_rpc_duration_seconds_bucket{method="MembershipService/Check",le="0.05"}', values: 0+995x20 19900+900x30 }
      - { series: 'segmentd_rpc_duration_seconds_bucket{method="MembershipService/Check",le="0.5"}', values: 0+1000x50 }
      - { series: 'segmentd_rpc_duration_seconds_bucket{method="MembershipService/Check",le="+Inf"}', values: 0+1000x50 }
      - { series: 'segmentd_rpc_duration_seconds_bucket{method="Other",le="0.05"}', values: 0x50 }
      - { series: 'segmentd_rpc_duration_seconds_bucket{method="Other",le="0.5"}', values: 0+1000x50 }
      - { series: 'segmentd_rpc_duration_seconds_bucket{method="Other",le="+Inf"}', values: 0+1000x50 }
    promql_expr_test:
      - expr: *firing
        eval_time: 29m
        exp_samples: []
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="SegmentdChecksSlow",severity="warning"}', value: 1 }

  - name: Shedding goes on, or is one burst
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_rpc_shed_total{instance="a"}', values: 0+5x20 }
      - { series: 'segmentd_rpc_shed_total{instance="b"}', values: 0 500x19 }
    promql_expr_test:
      - expr: *firing
        eval_time: 9m
        exp_samples: []
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="SegmentdSheddingLoad",severity="warning",instance="a"}', value: 1 }

  - name: One replica loses a shard, and Redis blinks
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_store_up{instance="a",store="clickhouse",shard="eu"}', values: 1 0x9 }
      - { series: 'segmentd_store_up{instance="b",store="clickhouse",shard="eu"}', values: 1x10 }
      - { series: 'segmentd_store_up{instance="a",store="redis"}', values: 1 1 1 0 1x6 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples: []
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="SegmentdStoreDown",severity="critical",store="clickhouse",shard="eu"}', value: 1 }

  - name: Commits turn slow
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_commit_duration_seconds_bucket{le="0.5"}', values: 0+995x20 19900+900x30 }
      - { series: 'segmentd_commit_duration_seconds_bucket{le="5"}', values: 0+1000x50 }
      - { series: 'segmentd_commit_duration_seconds_bucket{le="+Inf"}', values: 0+1000x50 }
    promql_expr_test:
      - expr: *firing
        eval_time: 29m
        exp_samples: []
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="SegmentdCommitsSlow",severity="warning"}', value: 1 }

  - name: The flusher stops, and the backlog fills
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_flush_lag_seconds{workspace="w",lane="contacts"}', values: 0+60x20 }
      - { series: 'segmentd_flush_lag_seconds{workspace="w",lane="memberships"}', values: 50x20 }
      - { series: 'segmentd_backlog_fullness_ratio{workspace="w"}', values: 0.7x9 0.9x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: []
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - { labels: '{alertname="SegmentdFlushBehind",severity="warning",workspace="w",lane="contacts"}', value: 1 }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="SegmentdFlushBehind",severity="warning",workspace="w",lane="contacts"}', value: 1 }
          - { labels: '{alertname="SegmentdBacklogFilling",severity="critical",workspace="w"}', value: 1 }

  - name: A backup's hold is forgotten, while another workspace is merely busy
    interval: 1m
    input_series:
      - { series: 'up{job="segmentd",instance="a"}', values: 1x150 }
      - { series: 'segmentd_unmarked_revisions{workspace="held"}', values: 1+5x150 }
      - { series: 'segmentd_unmarked_revisions{workspace="busy"}', values: 9x60 7x60 9x30 }
    promql_expr_test:
      - expr: *firing
        eval_time: 119m
        exp_samples: []
      - expr: *firing
        eval_time: 121m
        exp_samples:
          - { labels: '{alertname="SegmentdLogGrowing",severity="warning",workspace="held"}', value: 1 }

  - name: A load fails again and again, or once
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_load_failures_total{workspace="w"}', values: 0+1x20 }
      - { series: 'segmentd_load_failures_total{workspace="once"}', values: 0 1x19 }
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: []
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - { labels: '{alertname="SegmentdWorkspaceNotLoading",severity="critical",workspace="w"}', value: 1 }

  - name: A writer goes with no successor, or with one
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_writer{workspace="w",instance="a"}', values: 1 1 stale }
      - { series: 'segmentd_writer{workspace="w",instance="b"}', values: 0x10 }
      - { series: 'segmentd_writer{workspace="moved",instance="a"}', values: 1 1 0x8 }
      - { series: 'segmentd_writer{workspace="moved",instance="b"}', values: 0 0 0 1x7 }
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: []
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="SegmentdNoWriter",severity="critical",workspace="w"}', value: 1 }

  - name: Takeovers go on, or end with a rolling update
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_takeovers_total{workspace="w"}', values: 0+1x30 }
      - { series: 'segmentd_takeovers_total{workspace="rolled"}', values: 0+1x5 5x24 }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: []
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="SegmentdWriterFlapping",severity="warning",workspace="w"}', value: 1 }

  - name: A follower falls behind
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_follower_lag_seconds{workspace="w",instance="a"}', values: 0+60x10 }
      - { series: 'segmentd_follower_lag_seconds{workspace="w",instance="b"}', values: 20x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: []
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="SegmentdFollowerBehind",severity="warning",workspace="w",instance="a"}', value: 1 }

  - name: Drift shows for an hour, also in a series that starts above zero
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_drifted_contacts_total{workspace="w"}', values: 0x69 2x70 }
      - { series: 'segmentd_drifted_contacts_total{workspace="new"}', values: _x70 2x70 }
      - { series: 'segmentd_drifted_contacts_total{workspace="clean"}', values: 0x140 }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: []
      - expr: *firing
        eval_time: 71m
        exp_samples:
          - { labels: '{alertname="SegmentdDrift",severity="warning",workspace="w"}', value: 1 }
          - { labels: '{alertname="SegmentdDrift",severity="warning",workspace="new"}', value: 1 }
      - expr: *firing
        eval_time: 135m
        exp_samples: []

  - name: Evaluation falls behind
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_evaluation_lag_seconds{workspace="w"}', values: 0+60x20 }
      - { series: 'segmentd_evaluation_lag_seconds{workspace="busy"}', values: 50x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 11m
        exp_samples: []
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="SegmentdEvaluationBehind",severity="warning",workspace="w"}', value: 1 }

  - name: Evaluation fails again and again, or once
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_evaluation_errors_total{tier="incremental"}', values: 0+1x30 }
      - { series: 'segmentd_evaluation_errors_total{tier="rebuild"}', values: 0 1x29 }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: []
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - { labels: '{alertname="SegmentdEvaluationFailing",severity="warning",tier="incremental"}', value: 1 }

  - name: A segment stays failed
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_segments{workspace="w",readiness="failed"}', values: 0 1x20 }
      - { series: 'segmentd_segments{workspace="fine",readiness="failed"}', values: 0x20 }
      - { series: 'segmentd_segments{workspace="fine",readiness="ready"}', values: 9x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: []
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - { labels: '{alertname="SegmentdSegmentsFailed",severity="warning",workspace="w"}', value: 1 }

  - name: A consumer stops, while another gathers batches
    interval: 1m
    input_series:
      - *up
      - { series: 'segmentd_consumer_lag_seconds{workspace="w",consumer="stopped"}', values: 3600+60x20 }
      - { series: 'segmentd_consumer_lag_seconds{workspace="w",consumer="sync/ads"}', values: 900x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: []
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - { labels: '{alertname="SegmentdConsumerBehind",severity="warning",workspace="w",consumer="stopped"}', value: 1 }
