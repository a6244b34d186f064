# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keybound-maintenance
  namespace: keybound-system
spec:
  template:
    spec:
      affinity: null
      containers:
        - name: maintenance
          env:
            - name: KEYBOUND_DATABASE_URL
              valueFrom:
                secretKeyRef:
                  name: keybound-database
                  key: url
            - name: KEYBOUND_DATA_DIR
              $patch: delete
          volumeMounts:
            - name: database
              mountPath: /etc/keybound/database
              readOnly: true
            - mountPath: /var/lib/keybound
              $patch: delete
      volumes:
        - name: database
          secret:
            secretName: keybound-database
        - name: data
          $patch: delete
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keybound-issuer
  namespace: keybound-system
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: issuer
          env:
            - name: KEYBOUND_DATABASE_URL
              valueFrom:
                secretKeyRef:
                  name: keybound-database
                  key: url
          volumeMounts:
            - name: database
              mountPath: /etc/keybound/database
              readOnly: true
          lifecycle:
            preStop:
              sleep:
                seconds: 3
      volumes:
        - name: data
          emptyDir:
            sizeLimit: 16Mi
        - name: database
          secret:
            secretName: keybound-database
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: keybound-issuer
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: keybound-issuer
  volumeClaimTemplates: null
  minReadySeconds: 5
