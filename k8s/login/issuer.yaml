# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keybound-issuer
  namespace: keybound-system
spec:
  template:
    spec:
      containers:
        - name: issuer
          env:
            - name: KEYBOUND_LOGIN_LISTEN
              value: :8444
            - name: KEYBOUND_LOGIN_CLIENT_SECRET_FILE
              value: /etc/keybound/login/client-secret
            - name: KEYBOUND_LOGIN_CERT_FILE
              value: /etc/keybound/login-tls/tls.crt
            - name: KEYBOUND_LOGIN_KEY_FILE
              value: /etc/keybound/login-tls/tls.key
          ports:
            - name: login
              containerPort: 8444
          volumeMounts:
            - name: login
              mountPath: /etc/keybound/login
              readOnly: true
            - name: login-tls
              mountPath: /etc/keybound/login-tls
              readOnly: true
      volumes:
        - name: login
          secret:
            secretName: keybound-login
        - name: login-tls
          secret:
            secretName: keybound-login-tls
