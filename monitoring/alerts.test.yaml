# For "promtool test rules". Each alert is quiet while all is well, and fires once it is not.
rule_files: [alerts.yaml]
tests:
  - name: KeyboundNoIssuerReady
    interval: 1m
    input_series:
      - series: 'keybound_issuer_ready{instance="a"}'
        values: 1x9 0x10
      - series: 'keybound_issuer_ready{instance="b"}'
        values: 0x20
    alert_rule_test:
      - { alertname: KeyboundNoIssuerReady, eval_time: 9m, exp_alerts: [] }
      - alertname: KeyboundNoIssuerReady
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: 'No issuer is ready, so calls will fail as their tokens expire.'

  - name: KeyboundUnableToServe
    interval: 1m
    input_series:
      - series: 'keybound_health_problems{instance="a", part="log", state="unable"}'
        values: 0x9 1x10
      - series: 'keybound_health_problems{instance="a", part="bundle", state="degraded"}'
        values: 1x20
      # A restart.
      - series: 'keybound_health_problems{instance="b", part="listeners", state="unable"}'
        values: 0x7 1 1 0x10
    alert_rule_test:
      - { alertname: KeyboundUnableToServe, eval_time: 9m, exp_alerts: [] }
      - alertname: KeyboundUnableToServe
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, part: log, state: unable }
            exp_annotations:
              summary: 'a cannot serve because of its log; its /readyz says why.'

  - name: KeyboundDegraded
    interval: 1m
    input_series:
      - series: 'keybound_health_problems{instance="a", part="database", state="degraded"}'
        values: 0x9 1x10
      - series: 'keybound_health_problems{instance="a", part="federation-refresh", state="degraded"}'
        values: 1x20
    alert_rule_test:
      - { alertname: KeyboundDegraded, eval_time: 14m, exp_alerts: [] }
      - alertname: KeyboundDegraded
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, part: database, state: degraded }
            exp_annotations:
              summary: 'a is degraded in its database; its /readyz says why.'

  - name: KeyboundDatabaseUnreachable
    interval: 1m
    input_series:
      - series: 'keybound_database_lag_seconds{instance="a"}'
        values: 0.3x9 60+60x10
    alert_rule_test:
      - { alertname: KeyboundDatabaseUnreachable, eval_time: 9m, exp_alerts: [] }
      - alertname: KeyboundDatabaseUnreachable
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: 'a cannot reach its database, and mints no certificate.'

  - name: KeyboundKeyNotRotating
    interval: 1m
    input_series:
      - series: 'keybound_key_expiry_seconds{purpose="root"}'
        values: 6000-60x100
      - series: 'keybound_key_service_seconds{purpose="root"}'
        values: 6000x100
    alert_rule_test:
      - { alertname: KeyboundKeyNotRotating, eval_time: 80m, exp_alerts: [] }
      - alertname: KeyboundKeyNotRotating
        eval_time: 95m
        exp_alerts:
          - exp_labels: { severity: critical, purpose: root }
            exp_annotations:
              summary: 'The active root key is near its end, and nothing has taken over.'

  - name: KeyboundIssuerFaults
    interval: 1m
    input_series:
      - series: 'keybound_refusals_total{operation="MintSvid",reason="unavailable"}'
        values: 0x19 1+1x20
      - series: 'keybound_refusals_total{operation="MintSvid",reason="invalid_proof"}'
        values: 0+5x40
    alert_rule_test:
      - { alertname: KeyboundIssuerFaults, eval_time: 19m, exp_alerts: [] }
      - alertname: KeyboundIssuerFaults
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, operation: MintSvid }
            exp_annotations:
              summary: 'MintSvid keeps failing through no fault of its callers.'

  - name: KeyboundSheddingLoad
    interval: 1m
    input_series:
      - series: 'keybound_refusals_total{operation="IssueToken",reason="rate_limited"}'
        values: 0 100x19 200+100x20
    alert_rule_test:
      - { alertname: KeyboundSheddingLoad, eval_time: 19m, exp_alerts: [] }
      - alertname: KeyboundSheddingLoad
        eval_time: 39m
        exp_alerts:
          - exp_labels: { severity: warning, reason: rate_limited }
            exp_annotations:
              summary: 'The issuer keeps refusing callers as rate_limited.'

  - name: KeyboundFederationFailing
    interval: 1m
    input_series:
      - series: 'keybound_federation_failing{trust_domain="partner.example"}'
        values: 1x9 0x29 1x40
    alert_rule_test:
      - { alertname: KeyboundFederationFailing, eval_time: 39m, exp_alerts: [] }
      - alertname: KeyboundFederationFailing
        eval_time: 75m
        exp_alerts:
          - exp_labels: { severity: warning, trust_domain: partner.example }
            exp_annotations:
              summary: 'The bundle of partner.example cannot be fetched, so its next root will be missed.'

  - name: KeyboundNoOperatorLeader
    interval: 1m
    input_series:
      - series: 'keybound_operator_leader{instance="a"}'
        values: 1x9 stale
    alert_rule_test:
      - { alertname: KeyboundNoOperatorLeader, eval_time: 9m, exp_alerts: [] }
      - alertname: KeyboundNoOperatorLeader
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: 'No operator leads, so Secrets are not renewed and changes to resources have no effect.'

  - name: KeyboundSecretsOverdue
    interval: 1m
    input_series:
      - series: 'keybound_operator_secrets_overdue'
        values: 0 1 0x7 3x10
    alert_rule_test:
      - { alertname: KeyboundSecretsOverdue, eval_time: 9m, exp_alerts: [] }
      - alertname: KeyboundSecretsOverdue
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: '3 Secrets are past their renewal time.'

  - name: KeyboundRenewalFailing
    interval: 1m
    input_series:
      - series: 'keybound_svid_renewal_failures_total{instance="cart:9090",spiffe_id="spiffe://example.org/ns/shop/sa/cart"}'
        values: 0 1x9 7+6x10
    alert_rule_test:
      - { alertname: KeyboundRenewalFailing, eval_time: 9m, exp_alerts: [] }
      - alertname: KeyboundRenewalFailing
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, instance: 'cart:9090', spiffe_id: 'spiffe://example.org/ns/shop/sa/cart' }
            exp_annotations:
              summary: 'spiffe://example.org/ns/shop/sa/cart on cart:9090 keeps failing to renew its certificate.'

  - name: KeyboundSvidExpiring
    interval: 1m
    input_series:
      - series: 'keybound_svid_expiry_seconds{instance="cart:9090",spiffe_id="spiffe://example.org/ns/shop/sa/cart"}'
        values: 3600-60x60
      - series: 'keybound_svid_service_seconds{instance="cart:9090",spiffe_id="spiffe://example.org/ns/shop/sa/cart"}'
        values: 3600x60
    alert_rule_test:
      - { alertname: KeyboundSvidExpiring, eval_time: 35m, exp_alerts: [] }
      - alertname: KeyboundSvidExpiring
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: critical, instance: 'cart:9090', spiffe_id: 'spiffe://example.org/ns/shop/sa/cart' }
            exp_annotations:
              summary: 'The certificate of spiffe://example.org/ns/shop/sa/cart on cart:9090 is about to expire.'

  - name: KeyboundFeedStale
    interval: 1m
    input_series:
      - series: 'keybound_feed_age_seconds{instance="a"}'
        values: 1x9 61+60x10
    alert_rule_test:
      - { alertname: KeyboundFeedStale, eval_time: 9m, exp_alerts: [] }
      - alertname: KeyboundFeedStale
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: 'a has not heard from the issuer, and would miss a revocation.'

  - name: KeyboundBackupFailing
    interval: 1m
    input_series:
      - series: 'kube_cronjob_status_last_schedule_time{cronjob="keybound-backup"}'
        values: 0x59 3600x40
      - series: 'kube_cronjob_status_last_successful_time{cronjob="keybound-backup"}'
        values: 5x100
    alert_rule_test:
      - { alertname: KeyboundBackupFailing, eval_time: 59m, exp_alerts: [] }
      - alertname: KeyboundBackupFailing
        eval_time: 95m
        exp_alerts:
          - exp_labels: { severity: warning, cronjob: keybound-backup }
            exp_annotations:
              summary: The latest scheduled backup has not succeeded.
