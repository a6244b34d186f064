apiVersion: v2
name: keybound
description: SPIFFE identities and certificate-bound access tokens for services
type: application
version: 0.2.0
appVersion: 0.2.0
keywords: [spiffe, mtls, oauth, workload-identity]
