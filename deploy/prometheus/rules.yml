# One job is one set of replicas. Only SortedfDown knows the job's name.
# Background work may wait or be refused, so no alert counts it. The gateway leaves it out of the
# backlog and the latencies, and the rule for interactive requests leaves it out of the outcomes.
groups:
  - name: sortedf.records
    rules:
      - record: model:sortedf_e2e_request_latency_seconds:p95_5m
        expr: histogram_quantile(0.95, sum by (job, model_name, le) (rate(sortedf_e2e_request_latency_seconds_bucket[5m])))
      - record: model:sortedf_e2e_request_latency_seconds:p99_5m
        expr: histogram_quantile(0.99, sum by (job, model_name, le) (rate(sortedf_e2e_request_latency_seconds_bucket[5m])))
      - record: model:sortedf_time_to_first_token_seconds:p95_5m
        expr: histogram_quantile(0.95, sum by (job, model_name, le) (rate(sortedf_time_to_first_token_seconds_bucket[5m])))
      - record: model:sortedf_request_queue_time_seconds:p95_5m
        expr: histogram_quantile(0.95, sum by (job, model_name, le) (rate(sortedf_request_queue_time_seconds_bucket[5m])))
      - record: model_outcome:sortedf_requests:rate5m
        expr: sum by (job, model_name, outcome) (rate(sortedf_requests_total[5m]))
      - record: model_outcome:sortedf_interactive_requests:rate5m
        expr: sum by (job, model_name, outcome) (rate(sortedf_class_requests_total{priority!="background"}[5m]))
      - record: model:sortedf_backlog_work_seconds:sum
        expr: sum by (job, model_name) (sortedf_backlog_work_seconds)
      - record: model:sortedf_engine_up:sum
        expr: |
          sum by (job, model_name) (
            max by (job, model_name, engine) (sortedf_engine_model_info)
            * on (job, engine) group_left max by (job, engine) (sortedf_engine_up unless sortedf_engine_drained == 1)
          )
      - record: engine:sortedf_kv_used:ratio
        # An engine that states no size, such as TGI, has only the one that was learned.
        expr: |
          sum by (job, engine) (sortedf_kv_used_tokens)
          / (max by (job, engine) (sortedf_kv_budget_tokens) > 0 or max by (job, engine) (sortedf_kv_learned_tokens) > 0)

  - name: sortedf.alerts
    rules:
      - alert: SortedfDown
        expr: up{job="sortedf"} == 0 or absent(up{job="sortedf"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot scrape a gateway.
          action: Read the replica's log, and run `sortedf check` with its settings.

      - alert: SortedfNoEngine
        expr: model:sortedf_backlog_work_seconds:sum > 0 unless model:sortedf_engine_up:sum > 0
        for: 10m # Long enough for an engine to start from zero.
        labels: {severity: critical}
        annotations:
          summary: Requests wait for a model that has no engine.
          action: Check the autoscaler, pending engine pods and the backend's DNS name.

      - alert: SortedfRequestsFailing
        expr: |
          sum by (job, model_name) (model_outcome:sortedf_interactive_requests:rate5m{outcome=~"engine_error|engine_timeout|stream_broken|no_engine|internal_error"})
          / sum by (job, model_name) (model_outcome:sortedf_interactive_requests:rate5m) > 0.02
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 2% of requests fail.
          action: Find the outcome on the dashboard, then read the engine's log, or the gateway's for internal_error.

      - alert: SortedfSheddingLoad
        expr: sum by (job, model_name) (model_outcome:sortedf_interactive_requests:rate5m{outcome=~"backlog_full|backlog_bytes_full|deadline_unreachable|wait_expired|engine_busy"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Requests are turned away for lack of room or time.
          action: Add engines. Raising the limits only makes requests wait longer.

      - alert: SortedfBacklogHigh
        expr: model:sortedf_backlog_work_seconds:sum / (model:sortedf_engine_up:sum > 0) > 60
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The backlog is over a minute of work for each engine.
          action: Add engines. Ordering cannot cure a lasting overload.

      - alert: SortedfGoalsMissed
        expr: |
          sum by (job, model_name) (increase(sortedf_goals_total{result="missed"}[10m]))
          / (sum by (job, model_name) (increase(sortedf_goals_total[10m])) > 50) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of interactive requests miss their latency goals.
          action: Add engines, or check that an idle engine can meet the goals.

      - alert: SortedfEngineDown
        expr: min by (job, engine) (sortedf_engine_up unless sortedf_engine_drained == 1) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A replica cannot use an engine.
          action: Read the engine's `problem` in the gateway's /status.

      - alert: SortedfEngineHoldsUnknownWork
        expr: |
          max by (job, engine) (sortedf_kv_correction_tokens) / (max by (job, engine) (sortedf_kv_budget_tokens) > 0) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of an engine's budget is held by requests that bypass the gateway.
          action: Look for clients that bypass the gateway, and for replicas without Redis.

      - alert: SortedfBudgetContradicted
        expr: max by (job, engine) (sortedf_kv_budget_contradicted) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An engine holds far more or less than the kv_budget that was set.
          action: Remove kv_budget, or set it near sortedf_kv_learned_tokens.

      - alert: SortedfRedisDown
        expr: sortedf_redis_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A replica serves on a fixed share of each budget.
          action: Restore Redis or the route to it. The shared state rebuilds itself.

      - alert: SortedfPredictorUnderestimates
        expr: |
          sum by (job, model_name) (increase(sortedf_output_interval_total{result="above"}[30m]))
          / (sum by (job, model_name) (increase(sortedf_output_interval_total[30m])) > 200) > 0.25
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Over a quarter of answers outrun their interval, where a tenth should.
          action: Look for a change in traffic or for restarts, and set predictor.state_file.

      - alert: SortedfCpuSaturated
        expr: rate(sortedf_process_cpu_seconds_total[5m]) > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A replica nearly fills the one core that its event loop can use.
          action: Add gateway replicas.

      - alert: SortedfReloadFailed
        expr: increase(sortedf_config_reloads_total{result="failure"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: New settings were refused, and the old ones stay.
          action: Fix what the log names before the next restart, which would fail on it.

      - alert: SortedfRequestLogDropping
        expr: increase(sortedf_request_log_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Lines of the request log were lost.
          action: Check the space and speed of the disk or pipe behind request_log.
