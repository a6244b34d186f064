# Prometheus alert rules for Keybound. What to do about each is in docs/operations.md.
groups:
  - name: keybound
    rules:
      - alert: KeyboundNoIssuerReady
        expr: absent(keybound_issuer_ready == 1)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No issuer is ready, so calls will fail as their tokens expire.

      - alert: KeyboundUnableToServe
        expr: keybound_health_problems{state="unable"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot serve because of its {{ $labels.part }}; its /readyz says why.'

      # A partner's endpoint has an alert of its own, which is more patient.
      - alert: KeyboundDegraded
        expr: keybound_health_problems{state="degraded", part!="federation-refresh"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} is degraded in its {{ $labels.part }}; its /readyz says why.'

      - alert: KeyboundDatabaseUnreachable
        expr: keybound_database_lag_seconds > 10
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot reach its database, and mints no certificate.'

      # A key is replaced with a quarter of its service left at the latest, whatever its lifetime.
      - alert: KeyboundKeyNotRotating
        expr: max by (purpose) (keybound_key_expiry_seconds / keybound_key_service_seconds) < 0.15
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'The active {{ $labels.purpose }} key is near its end, and nothing has taken over.'

      - alert: KeyboundIssuerFaults
        expr: sum by (operation) (rate(keybound_refusals_total{reason=~"internal|unavailable"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.operation }} keeps failing through no fault of its callers.'

      - alert: KeyboundSheddingLoad
        expr: sum by (reason) (rate(keybound_refusals_total{reason=~"rate_limited|too_many_connections"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'The issuer keeps refusing callers as {{ $labels.reason }}.'

      - alert: KeyboundFederationFailing
        expr: max by (trust_domain) (keybound_federation_failing) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'The bundle of {{ $labels.trust_domain }} cannot be fetched, so its next root will be missed.'

      - alert: KeyboundNoOperatorLeader
        expr: max(keybound_operator_leader) == 0 or (max_over_time(max(keybound_operator_leader)[1d:1m]) unless max(keybound_operator_leader))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No operator leads, so Secrets are not renewed and changes to resources have no effect.

      - alert: KeyboundSecretsOverdue
        expr: max(keybound_operator_secrets_overdue) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} Secrets are past their renewal time.'

      - alert: KeyboundRenewalFailing
        expr: rate(keybound_svid_renewal_failures_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.spiffe_id }} on {{ $labels.instance }} keeps failing to renew its certificate.'

      # Renewal is due with about half left.
      - alert: KeyboundSvidExpiring
        expr: keybound_svid_expiry_seconds / keybound_svid_service_seconds < 0.25
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'The certificate of {{ $labels.spiffe_id }} on {{ $labels.instance }} is about to expire.'

      - alert: KeyboundFeedStale
        expr: keybound_feed_age_seconds > 60
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has not heard from the issuer, and would miss a revocation.'

      # These series are kube-state-metrics'.
      - alert: KeyboundBackupFailing
        expr: >-
          kube_cronjob_status_last_schedule_time{cronjob="keybound-backup"}
          unless kube_cronjob_status_last_successful_time >= kube_cronjob_status_last_schedule_time
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The latest scheduled backup has not succeeded.
