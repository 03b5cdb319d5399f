# Prometheus alert rules for one installation, scraped as the job "yakgate".
groups:
  - name: yakgate
    rules:
      - alert: YakgateGatewayDown
        expr: up{job="yakgate"} == 0 or absent(up{job="yakgate"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A gateway does not answer. Run `yakgate doctor` on its host.

      - alert: YakgateStoreDown
        expr: yakgate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A gateway cannot reach its store, and refuses new jobs. Its /readyz says why.

      - alert: YakgateStoreDamaged
        expr: yakgate_store_damaged > 0
        labels: {severity: critical}
        annotations:
          summary: The store has damaged records. `yakgate doctor` names them, and `yakgate repair` repairs them.

      - alert: YakgateStoreFull
        expr: yakgate_store_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The store is full, and new jobs are refused. Give it more room, or restart with shorter retention.

      - alert: YakgateStoreSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(yakgate_store_call_seconds_bucket{call="commit"}[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of commits take more than half a second. Check the store's disk and network.

      - alert: YakgateAgentsOffline
        expr: sum(yakgate_agents{state="offline"}) / sum(yakgate_agents{state=~"online|degraded|offline"}) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of agents are offline. Run `yak-agent doctor` on one.

      - alert: YakgateServiceDown
        expr: sum(yakgate_problems{kind="service_down"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A service on a server has stopped. See `yakgate agent problems`.

      - alert: YakgateServerDiskFull
        expr: sum(yakgate_problems{kind="disk_full"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A file system on a server is nearly full. See `yakgate agent problems`.

      - alert: YakgateSiteRenewalFailing
        expr: sum(yakgate_problems{kind="renewal_failing"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The renewal of a site's certificate is failing. See `yakgate agent problems`.

      - alert: YakgateRollbackUnfinished
        expr: sum(yakgate_rollout_not_restored) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some servers may still have a change that was rolled back. See `yakgate rollout list`.

      - alert: YakgateQueueOld
        expr: max(yakgate_queue_age_seconds) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A job has waited for over an hour. Find it with `yakgate job list --state queued`, and run `yakgate job explain` on it.

      - alert: YakgateJobUnknown
        expr: sum(increase(yakgate_jobs_ended_total{state="unknown"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A job's outcome became unknown in the last hour. See `yakgate job list --state unknown`.

      - alert: YakgateJobContradicted
        expr: sum(increase(yakgate_jobs_contradicted_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: An agent has contradicted an operator's verdict in the last hour. See `yakgate job list --needs-attention`.

      - alert: YakgateJobsFailing
        expr: sum(rate(yakgate_jobs_ended_total{state=~"failed|rejected|expired"}[15m])) / sum(rate(yakgate_jobs_ended_total[15m])) > 0.25
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of jobs fail, are rejected or expire. See `yakgate job list`.

      - alert: YakgateAPIErrors
        expr: sum(rate(yakgate_api_refusals_total{code=~"ERR_INTERNAL|ERR_UNAVAILABLE"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: API calls keep failing with server-side errors. See the gateways' logs.

      - alert: YakgateAgentsRefused
        expr: sum by (code) (rate(yakgate_agent_refusals_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Agents keep being refused. The gateways' logs have their addresses and the reason.

      # A gateway's and an agent's own certificates are short-lived, and are renewed automatically.
      - alert: YakgateCertificateExpiring
        expr: min by (kind) (yakgate_certificate_expiry_timestamp_seconds{kind=~"root|issuing_ca|api|site"}) - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A certificate expires within 14 days. Renew it, or for issuing_ca run `yakgate rotate`.

      # An agent's first certificate lasts 10 minutes, and is renewed after about 5.
      - alert: YakgateRenewalFailing
        expr: min by (kind) (yakgate_certificate_expiry_timestamp_seconds{kind=~"gateway|agent"}) - time() < 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A certificate that should have been renewed is about to expire. See the logs and the clocks.
