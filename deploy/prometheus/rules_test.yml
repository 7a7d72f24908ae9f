# promtool test rules deploy/prometheus/rules_test.yml
# Each test has series on both sides of a rule's line, and lists every alert that fires.
rule_files: [rules.yml]
evaluation_interval: 1m
group_eval_order: [sortedf.records, sortedf.alerts]

tests:
  - name: percentiles come from the buckets of all replicas
    interval: 1m
    input_series:
      - {series: 'sortedf_e2e_request_latency_seconds_bucket{instance="a", le="1"}', values: 0+90x10}
      - {series: 'sortedf_e2e_request_latency_seconds_bucket{instance="a", le="11"}', values: 0+90x10}
      - {series: 'sortedf_e2e_request_latency_seconds_bucket{instance="a", le="+Inf"}', values: 0+90x10}
      - {series: 'sortedf_e2e_request_latency_seconds_bucket{instance="b", le="1"}', values: 0x10}
      - {series: 'sortedf_e2e_request_latency_seconds_bucket{instance="b", le="11"}', values: 0+10x10}
      - {series: 'sortedf_e2e_request_latency_seconds_bucket{instance="b", le="+Inf"}', values: 0+10x10}
      - {series: 'sortedf_time_to_first_token_seconds_bucket{le="2"}', values: 0+10x10}
      - {series: 'sortedf_time_to_first_token_seconds_bucket{le="+Inf"}', values: 0+10x10}
      - {series: 'sortedf_request_queue_time_seconds_bucket{le="1"}', values: 0+10x10}
      - {series: 'sortedf_request_queue_time_seconds_bucket{le="+Inf"}', values: 0+10x10}
    promql_expr_test:
      - expr: round(1000 * model:sortedf_e2e_request_latency_seconds:p95_5m)
        eval_time: 10m
        exp_samples: [{value: 6000}]
      - expr: round(1000 * model:sortedf_e2e_request_latency_seconds:p99_5m)
        eval_time: 10m
        exp_samples: [{value: 10000}]
      - expr: round(1000 * model:sortedf_time_to_first_token_seconds:p95_5m)
        eval_time: 10m
        exp_samples: [{value: 1900}]
      - expr: round(1000 * model:sortedf_request_queue_time_seconds:p95_5m)
        eval_time: 10m
        exp_samples: [{value: 950}]

  - name: KV use adds up over replicas, and the budget does not
    interval: 1m
    input_series:
      - &scraped {series: 'up{job="sortedf"}', values: 1x60}
      - {series: 'sortedf_kv_used_tokens{instance="a", engine="e"}', values: 300x20}
      - {series: 'sortedf_kv_used_tokens{instance="b", engine="e"}', values: 200x20}
      - {series: 'sortedf_kv_budget_tokens{instance="a", engine="e"}', values: 1000x20}
      - {series: 'sortedf_kv_budget_tokens{instance="b", engine="e"}', values: 1000x20}
      - {series: 'sortedf_kv_correction_tokens{instance="a", engine="e"}', values: 200x20}
      - {series: 'sortedf_kv_correction_tokens{instance="b", engine="e"}', values: 200x20}
      - {series: 'sortedf_kv_budget_tokens{engine="bypassed"}', values: 1000x20}
      - {series: 'sortedf_kv_correction_tokens{engine="bypassed"}', values: 300x20}
      - {series: 'sortedf_kv_learned_tokens{engine="bypassed"}', values: 700x20}
      - {series: 'sortedf_kv_budget_contradicted{engine="bypassed"}', values: 0x20}
      - {series: 'sortedf_kv_budget_tokens{engine="overstated"}', values: 1000x20}
      - {series: 'sortedf_kv_correction_tokens{engine="overstated"}', values: 0x20}
      - {series: 'sortedf_kv_learned_tokens{engine="overstated"}', values: 300x20}
      - {series: 'sortedf_kv_budget_contradicted{engine="overstated"}', values: 1x20}
      - {series: 'sortedf_kv_used_tokens{engine="unstated"}', values: 100x20}
      - {series: 'sortedf_kv_budget_tokens{engine="unstated"}', values: 0x20}
      - {series: 'sortedf_kv_learned_tokens{engine="unstated"}', values: 400x20}
    promql_expr_test:
      - expr: 100 * engine:sortedf_kv_used:ratio
        eval_time: 20m
        exp_samples: [{labels: '{engine="e"}', value: 50}, {labels: '{engine="unstated"}', value: 25}]
      - expr: &firing count by (alertname, instance, engine, model_name) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SortedfEngineHoldsUnknownWork", engine="bypassed"}', value: 1}
          - {labels: '{alertname="SortedfBudgetContradicted", engine="overstated"}', value: 1}

  - name: a job with no targets is down
    interval: 1m
    alert_rule_test:
      - {alertname: SortedfDown, eval_time: 1m, exp_alerts: []}
      - alertname: SortedfDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: sortedf, severity: critical}
            exp_annotations:
              summary: Prometheus cannot scrape a gateway.
              action: Read the replica's log, and run `sortedf check` with its settings.

  - name: only the troubled replica alerts
    interval: 1m
    input_series:
      - {series: 'up{job="sortedf", instance="good"}', values: 1x20}
      - {series: 'up{job="sortedf", instance="bad"}', values: 0x20}
      - {series: 'sortedf_redis_up{instance="good"}', values: 1x18 0 0}
      - {series: 'sortedf_redis_up{instance="bad"}', values: 0x20}
      - {series: 'sortedf_process_cpu_seconds_total{instance="good"}', values: 0+45x20}
      - {series: 'sortedf_process_cpu_seconds_total{instance="bad"}', values: 0+57x20}
      - {series: 'sortedf_config_reloads_total{instance="good", result="success"}', values: 0x10 1x10}
      - {series: 'sortedf_config_reloads_total{instance="bad", result="failure"}', values: 0x10 1x10}
      - {series: 'sortedf_request_log_dropped_total{instance="good"}', values: 7x20}
      - {series: 'sortedf_request_log_dropped_total{instance="bad"}', values: 0+1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SortedfDown", instance="bad"}', value: 1}
          - {labels: '{alertname="SortedfRedisDown", instance="bad"}', value: 1}
          - {labels: '{alertname="SortedfCpuSaturated", instance="bad"}', value: 1}
          - {labels: '{alertname="SortedfReloadFailed", instance="bad"}', value: 1}
          - {labels: '{alertname="SortedfRequestLogDropping", instance="bad"}', value: 1}

  - name: a backlog is judged against its engines, and an idle model needs none
    interval: 1m
    input_series:
      - *scraped
      - {series: 'sortedf_engine_up{instance="a", engine="1"}', values: 1x20}
      - {series: 'sortedf_engine_up{instance="b", engine="1"}', values: 1x20}
      - {series: 'sortedf_engine_up{instance="a", engine="2"}', values: 1x20}
      - {series: 'sortedf_engine_up{instance="a", engine="3"}', values: 0x20}
      - {series: 'sortedf_engine_model_info{instance="a", engine="1", model_name="small"}', values: 1x20}
      - {series: 'sortedf_engine_model_info{instance="b", engine="1", model_name="small"}', values: 1x20}
      - {series: 'sortedf_engine_model_info{instance="a", engine="1", model_name="large"}', values: 1x20}
      - {series: 'sortedf_engine_model_info{instance="a", engine="2", model_name="large"}', values: 1x20}
      - {series: 'sortedf_engine_model_info{instance="a", engine="3", model_name="down"}', values: 1x20}
      - {series: 'sortedf_backlog_work_seconds{instance="a", model_name="small"}', values: 50x20}
      - {series: 'sortedf_backlog_work_seconds{instance="b", model_name="small"}', values: 50x20}
      - {series: 'sortedf_backlog_work_seconds{instance="a", model_name="large"}', values: 100x20}
      - {series: 'sortedf_backlog_work_seconds{instance="a", model_name="down"}', values: 1x20}
      - {series: 'sortedf_backlog_work_seconds{instance="a", model_name="unscaled"}', values: 1x20}
      - {series: 'sortedf_backlog_work_seconds{instance="a", model_name="idle"}', values: 0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SortedfBacklogHigh", model_name="small"}', value: 1}
          - {labels: '{alertname="SortedfEngineDown", engine="3"}', value: 1}
          - {labels: '{alertname="SortedfNoEngine", model_name="down"}', value: 1}
          - {labels: '{alertname="SortedfNoEngine", model_name="unscaled"}', value: 1}

  - name: failures and shedding alert, and clients' own mistakes do not
    interval: 1m
    input_series:
      - *scraped
      - {series: 'sortedf_class_requests_total{model_name="good", priority="low", outcome="completed"}', values: 0+100x20}
      - {series: 'sortedf_class_requests_total{model_name="good", priority="low", outcome="engine_error"}', values: 0+1x20}
      - {series: 'sortedf_class_requests_total{model_name="good", priority="low", outcome="client_error"}', values: 0+50x20}
      - {series: 'sortedf_class_requests_total{model_name="good", priority="low", outcome="backlog_full"}', values: 0x15 1x5}
      - {series: 'sortedf_class_requests_total{model_name="bad", priority="low", outcome="completed"}', values: 0+100x20}
      - {series: 'sortedf_class_requests_total{model_name="bad", priority="low", outcome="stream_broken"}', values: 0+5x20}
      - {series: 'sortedf_class_requests_total{model_name="full", priority="low", outcome="backlog_full"}', values: 0+1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SortedfRequestsFailing", model_name="bad"}', value: 1}
          - {labels: '{alertname="SortedfSheddingLoad", model_name="full"}', value: 1}

  - name: background work neither raises an alert nor hides one
    interval: 1m
    input_series:
      - *scraped
      - {series: 'sortedf_class_requests_total{model_name="good", priority="high", outcome="completed"}', values: 0+100x20}
      - {series: 'sortedf_class_requests_total{model_name="good", priority="high", outcome="rate_limited"}', values: 0+100x20}
      - {series: 'sortedf_class_requests_total{model_name="good", priority="background", outcome="engine_error"}', values: 0+100x20}
      - {series: 'sortedf_class_requests_total{model_name="good", priority="background", outcome="wait_expired"}', values: 0+100x20}
      - {series: 'sortedf_requests_total{model_name="good", outcome="engine_error"}', values: 0+100x20}
      - {series: 'sortedf_requests_total{model_name="good", outcome="wait_expired"}', values: 0+100x20}
      - {series: 'sortedf_class_backlog_work_seconds{model_name="good", priority="background"}', values: 9000x20}
      - {series: 'sortedf_class_requests_total{model_name="bad", priority="high", outcome="engine_error"}', values: 0+1x20}
      - {series: 'sortedf_class_requests_total{model_name="bad", priority="background", outcome="completed"}', values: 0+1000x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="SortedfRequestsFailing", model_name="bad"}', value: 1}]

  - name: goals are judged only on enough requests
    interval: 1m
    input_series:
      - *scraped
      - {series: 'sortedf_goals_total{model_name="good", result="met"}', values: 0+95x20}
      - {series: 'sortedf_goals_total{model_name="good", result="missed"}', values: 0+5x20}
      - {series: 'sortedf_goals_total{model_name="bad", result="met"}', values: 0+85x20}
      - {series: 'sortedf_goals_total{model_name="bad", result="missed"}', values: 0+15x20}
      - {series: 'sortedf_goals_total{model_name="quiet", result="missed"}', values: 0+1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="SortedfGoalsMissed", model_name="bad"}', value: 1}]

  - name: a drained engine may be down, and serves no backlog
    interval: 1m
    input_series:
      - *scraped
      - {series: 'sortedf_engine_up{engine="stopped"}', values: 0x20}
      - {series: 'sortedf_engine_drained{engine="stopped"}', values: 1x20}
      - {series: 'sortedf_engine_up{engine="idle"}', values: 1x20}
      - {series: 'sortedf_engine_drained{engine="idle"}', values: 1x20}
      - {series: 'sortedf_engine_model_info{engine="idle", model_name="stuck"}', values: 1x20}
      - {series: 'sortedf_backlog_work_seconds{model_name="stuck"}', values: 1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="SortedfNoEngine", model_name="stuck"}', value: 1}]

  - name: the predictor is judged only on enough answers
    interval: 1m
    input_series:
      - *scraped
      - {series: 'sortedf_output_interval_total{model_name="good", result="within"}', values: 0+90x60}
      - {series: 'sortedf_output_interval_total{model_name="good", result="above"}', values: 0+10x60}
      - {series: 'sortedf_output_interval_total{model_name="bad", result="within"}', values: 0+60x60}
      - {series: 'sortedf_output_interval_total{model_name="bad", result="above"}', values: 0+40x60}
      - {series: 'sortedf_output_interval_total{model_name="quiet", result="above"}', values: 0+1x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 60m
        exp_samples: [{labels: '{alertname="SortedfPredictorUnderestimates", model_name="bad"}', value: 1}]
