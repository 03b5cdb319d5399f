# For `promtool test rules`. In each case all is well for an hour, and then is not.
rule_files: [alerts.yml]
tests:
  - name: YakgateGatewayDown
    interval: 1m
    input_series:
      - {series: 'up{job="yakgate"}', values: 1x60 0x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateGatewayDown", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateGatewayDown", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateStoreDown
    interval: 1m
    input_series:
      - {series: 'yakgate_store_up', values: 1x60 0x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateStoreDown", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateStoreDown", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateStoreDamaged
    interval: 1m
    input_series:
      - {series: 'yakgate_store_damaged', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateStoreDamaged", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateStoreDamaged", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateStoreFull
    interval: 1m
    input_series:
      - {series: 'yakgate_store_full', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateStoreFull", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateStoreFull", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateStoreSlow
    interval: 1m
    input_series:
      - {series: 'yakgate_store_call_seconds_bucket{call="commit", le="0.5"}', values: 0+100x60 6090+90x60}
      - {series: 'yakgate_store_call_seconds_bucket{call="commit", le="2.5"}', values: 0+100x121}
      - {series: 'yakgate_store_call_seconds_bucket{call="commit", le="+Inf"}', values: 0+100x121}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateStoreSlow", alertstate="firing"}[1h])'}
      - {eval_time: 80m, expr: 'count(ALERTS{alertname="YakgateStoreSlow", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateAgentsOffline
    interval: 1m
    input_series:
      - {series: 'yakgate_agents{state="online"}', values: 95x60 85x60}
      - {series: 'yakgate_agents{state="offline"}', values: 5x60 15x60}
      - {series: 'yakgate_agents{state="revoked"}', values: 500x121}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateAgentsOffline", alertstate="firing"}[1h])'}
      - {eval_time: 75m, expr: 'count(ALERTS{alertname="YakgateAgentsOffline", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateQueueOld
    interval: 1m
    input_series:
      - {series: 'yakgate_queue_age_seconds', values: 0+60x120}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateQueueOld", alertstate="firing"}[1h])'}
      - {eval_time: 70m, expr: 'count(ALERTS{alertname="YakgateQueueOld", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateJobUnknown
    interval: 1m
    input_series:
      - {series: 'yakgate_jobs_ended_total{state="unknown"}', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateJobUnknown", alertstate="firing"}[1h])'}
      - {eval_time: 62m, expr: 'count(ALERTS{alertname="YakgateJobUnknown", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateJobsFailing
    interval: 1m
    input_series:
      - {series: 'yakgate_jobs_ended_total{state="succeeded"}', values: 0+10x121}
      - {series: 'yakgate_jobs_ended_total{state="failed"}', values: 0+1x60 70+10x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateJobsFailing", alertstate="firing"}[1h])'}
      - {eval_time: 100m, expr: 'count(ALERTS{alertname="YakgateJobsFailing", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateAPIErrors
    interval: 1m
    input_series:
      - {series: 'yakgate_api_refusals_total{code="ERR_NOT_FOUND"}', values: 0+5x121}
      - {series: 'yakgate_api_refusals_total{code="ERR_INTERNAL"}', values: 1x60 2+1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateAPIErrors", alertstate="firing"}[1h])'}
      - {eval_time: 75m, expr: 'count(ALERTS{alertname="YakgateAPIErrors", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateAgentsRefused
    interval: 1m
    input_series:
      - {series: 'yakgate_agent_refusals_total{code="ERR_UNAUTHORIZED"}', values: 1 2x59 3+1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateAgentsRefused", alertstate="firing"}[1h])'}
      - {eval_time: 95m, expr: 'count(ALERTS{alertname="YakgateAgentsRefused", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateCertificateExpiring
    interval: 1m
    input_series:
      - {series: 'yakgate_certificate_expiry_timestamp_seconds{kind="api"}', values: 1213200x120}
      - {series: 'yakgate_certificate_expiry_timestamp_seconds{kind="agent"}', values: 86400x120}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateCertificateExpiring", alertstate="firing"}[1h])'}
      - {eval_time: 75m, expr: 'count(ALERTS{alertname="YakgateCertificateExpiring", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateRenewalFailing
    interval: 1m
    input_series:
      - {series: 'yakgate_certificate_expiry_timestamp_seconds{kind="agent"}', values: 3900x120}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateRenewalFailing", alertstate="firing"}[1h])'}
      - {eval_time: 67m, expr: 'count(ALERTS{alertname="YakgateRenewalFailing", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateServiceDown
    interval: 1m
    input_series:
      - {series: 'yakgate_problems{kind="service_down"}', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateServiceDown", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateServiceDown", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateServerDiskFull
    interval: 1m
    input_series:
      - {series: 'yakgate_problems{kind="disk_full"}', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateServerDiskFull", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateServerDiskFull", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateSiteRenewalFailing
    interval: 1m
    input_series:
      - {series: 'yakgate_problems{kind="renewal_failing"}', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateSiteRenewalFailing", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateSiteRenewalFailing", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateRollbackUnfinished
    interval: 1m
    input_series:
      - {series: 'yakgate_rollout_not_restored', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateRollbackUnfinished", alertstate="firing"}[1h])'}
      - {eval_time: 80m, expr: 'count(ALERTS{alertname="YakgateRollbackUnfinished", alertstate="firing"})', exp_samples: [{value: 1}]}
  - name: YakgateJobContradicted
    interval: 1m
    input_series:
      - {series: 'yakgate_jobs_contradicted_total', values: 0x60 1x60}
    promql_expr_test:
      - {eval_time: 59m, expr: 'count_over_time(ALERTS{alertname="YakgateJobContradicted", alertstate="firing"}[1h])'}
      - {eval_time: 65m, expr: 'count(ALERTS{alertname="YakgateJobContradicted", alertstate="firing"})', exp_samples: [{value: 1}]}
