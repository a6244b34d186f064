# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keybound-maintenance
  namespace: keybound-system
spec:
  template:
    spec:
      containers:
        - name: maintenance
          volumeMounts:
            - name: backups
              mountPath: /backups
      volumes:
        - name: backups
          persistentVolumeClaim:
            claimName: keybound-backups
