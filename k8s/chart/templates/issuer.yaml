{{- $issuer := .Values.issuer }}
{{- $postgres := .Values.postgres.secretName }}
{{- $secrets := include "keybound.issuerSecrets" . | fromJson -}}
apiVersion: v1
kind: Service
{{ include "keybound.metadata" "keybound-issuer" }}
spec:
  selector: { app.kubernetes.io/name: keybound-issuer }
  ports:
    - { name: grpc, port: 8081, targetPort: grpc, appProtocol: tls }
    - { name: https, port: 8443, targetPort: https, appProtocol: https }
---
apiVersion: apps/v1
kind: StatefulSet
{{ include "keybound.metadata" "keybound-issuer" }}
spec:
  replicas: {{ $issuer.replicas }}
  {{- if $postgres }}
  # Clients find each new replica before the next one stops.
  minReadySeconds: 5
  {{- end }}
  serviceName: keybound-issuer
  # With the default policy, a pod that never became ready is not replaced when its settings are corrected.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-issuer }
  template:
    {{- include "keybound.podMetadata" (dict "name" "keybound-issuer" "values" $issuer "settings" (include "keybound.issuerSettings" .)) | nindent 4 }}
    spec:
      serviceAccountName: keybound-issuer
      {{- include "keybound.pod" (dict "root" . "values" $issuer "ownsVolume" true) | nindent 6 }}
      {{- $keys := ternary (list) (list "kubernetes.io/hostname" "topology.kubernetes.io/zone") (empty $postgres) }}
      {{- include "keybound.spread" (dict "name" "keybound-issuer" "values" $issuer "keys" $keys) | nindent 6 }}
      containers:
        - name: issuer
          {{- include "keybound.container" . | nindent 10 }}
          args:
            - issuer
            - --grpc-listen=:8081
            - --https-listen=:8443
            - --ops-listen=:9090
            - --kubernetes
            - --operator-service-account=keybound-system/keybound-operator
            - --bundle-config-map=keybound-system/keybound-issuer-bundle
            - --encryption-key-secret=keybound-system/keybound-issuer-encryption-key
            - {{ print "--issuer-url=" (include "keybound.issuerUrl" .) | quote }}
          env:
            # A variable, so that "kubectl exec keybound-issuer-0 -- keybound status" finds it too. The volume's top
            # folder belongs to root; the issuer makes a private one inside it.
            - { name: KEYBOUND_DATA_DIR, value: /var/lib/keybound/data }
            # This Secret exists only while the encryption secret is being changed.
            - name: KEYBOUND_OLD_ENCRYPTION_KEY
              valueFrom:
                secretKeyRef: { name: keybound-issuer-old-encryption-key, key: encryption.key, optional: true }
            {{- with $postgres }}
            - name: KEYBOUND_DATABASE_URL
              valueFrom:
                secretKeyRef: { name: {{ quote . }}, key: url }
            {{- end }}
            {{- if .Values.login.issuer }}
            - { name: KEYBOUND_LOGIN_LISTEN, value: ':8444' }
            - { name: KEYBOUND_LOGIN_CLIENT_SECRET_FILE, value: /etc/keybound/login/client-secret }
            - { name: KEYBOUND_LOGIN_CERT_FILE, value: /etc/keybound/login-tls/tls.crt }
            - { name: KEYBOUND_LOGIN_KEY_FILE, value: /etc/keybound/login-tls/tls.key }
            {{- end }}
          envFrom:
            - configMapRef: { name: keybound-issuer-settings }
            {{- with $issuer.settingsSecretName }}
            - secretRef: { name: {{ quote . }} }
            {{- end }}
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: https, containerPort: 8443 }
            - { name: ops, containerPort: 9090 }
            {{- if .Values.login.issuer }}
            - { name: login, containerPort: 8444 }
            {{- end }}
          {{- include "keybound.probes" . | nindent 10 }}
          {{- if $postgres }}
          # It goes on serving until every node sends new connections to the other replicas.
          lifecycle:
            preStop:
              sleep: { seconds: 3 }
          {{- end }}
          resources: {{ toJson ($issuer.resources | default dict) }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/keybound }
            - { name: tmp, mountPath: /tmp }
            {{- range $folder, $_ := $secrets }}
            - { name: {{ $folder }}, mountPath: /etc/keybound/{{ $folder }}, readOnly: true }
            {{- end }}
            {{- range $issuer.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        # SQLite puts the temporary files of large statements here.
        - { name: tmp, emptyDir: { sizeLimit: 1Gi } }
        {{- if $postgres }}
        # All that must last is in the database, so a replica can start on any node.
        - { name: data, emptyDir: { sizeLimit: 16Mi } }
        {{- end }}
        {{- range $folder, $name := $secrets }}
        - { name: {{ $folder }}, secret: { secretName: {{ quote $name }} } }
        {{- end }}
        {{- range $issuer.volumes }}
        - {{ toJson . }}
        {{- end }}
  {{- if not $postgres }}
  # Kubernetes refuses any change here, even a label, and keeps the claim when the StatefulSet is deleted.
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.sqlite.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote .Values.sqlite.size }} }
  {{- end }}
{{- if gt (int $issuer.replicas) 1 }}
---
{{ include "keybound.disruptionBudget" "keybound-issuer" }}
{{- end }}
