# Prometheus alert rules. The thresholds are a starting point.
groups:
- name: matchgate
  rules:
  - alert: MatchgateMethodFailing
    # Only the statuses that blame the server.
    expr: |
      sum by (job, listener, grpc_service, grpc_method)
        (rate(matchgate_grpc_calls_total{status=~"UNKNOWN|INTERNAL|UNAVAILABLE|DEADLINE_EXCEEDED|DATA_LOSS"}[5m]))
      / sum by (job, listener, grpc_service, grpc_method) (rate(matchgate_grpc_calls_total[5m])) > 0.05
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: Over 5% of the calls to {{ $labels.grpc_service }}/{{ $labels.grpc_method }} fail.
  - alert: MatchgateBackendUnreachable
    expr: sum by (job, cluster) (rate(matchgate_upstream_failures_total{cause=~"connect|no_host"}[2m])) > 0
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: Calls cannot reach cluster {{ $labels.cluster }}.
  - alert: MatchgateConfigRejected
    expr: |
      increase(matchgate_xds_updates_total{outcome="rejected"}[15m]) > 0
      or increase(matchgate_config_reloads_total{outcome="rejected"}[15m]) > 0
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} rejected a config, and serves the last good one. Its /xds says why."
  - alert: MatchgateControlPlaneLost
    expr: sum by (job, instance) (matchgate_xds_connections) == 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "{{ $labels.instance }} has no connection to a management server."
  - alert: MatchgateWorkerDied
    expr: increase(matchgate_worker_restarts_total[15m]) > 0
    labels: {severity: warning}
    annotations:
      summary: A worker of {{ $labels.instance }} died, and its calls were lost.
