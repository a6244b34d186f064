{{- $operator := .Values.operator -}}
apiVersion: apps/v1
kind: Deployment
{{ include "keybound.metadata" "keybound-operator" }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-operator }
  template:
    {{- include "keybound.podMetadata" (dict "name" "keybound-operator" "values" $operator) | nindent 4 }}
    spec:
      serviceAccountName: keybound-operator
      {{- include "keybound.pod" (dict "root" . "values" $operator) | nindent 6 }}
      {{- include "keybound.spread" (dict "name" "keybound-operator" "values" $operator "keys" (list "kubernetes.io/hostname")) | nindent 6 }}
      containers:
        - name: operator
          {{- include "keybound.container" . | nindent 10 }}
          args:
            - operator
            - --issuer=keybound-issuer.keybound-system.svc:8081
            - --trust-bundle=/var/run/secrets/keybound.dev/ca.crt
            - --token-file=/var/run/secrets/keybound.dev/token
            - --lease=keybound-system/keybound-operator
            - --ops-listen=:9091
          {{- with $operator.settings }}
          env:
            {{- range $name, $value := . }}
            {{- if not (kindIs "invalid" $value) }}
            - { name: {{ $name }}, value: {{ include "keybound.text" $value | replace "$" "$$" | toJson }} }
            {{- end }}
            {{- end }}
          {{- end }}
          ports:
            - { name: ops, containerPort: 9091 }
          {{- include "keybound.probes" . | nindent 10 }}
          resources: {{ toJson ($operator.resources | default dict) }}
          volumeMounts:
            - { name: keybound, mountPath: /var/run/secrets/keybound.dev, readOnly: true }
      volumes:
        - name: keybound
          projected:
            sources:
              - serviceAccountToken: { audience: keybound, path: token }
              # The issuer creates this at its first start, and the pod waits for it.
              - configMap: { name: keybound-issuer-bundle }
---
{{ include "keybound.disruptionBudget" "keybound-operator" }}
