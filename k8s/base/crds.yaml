# Generated from libs/resources by "npm run manifests". Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: workloadidentities.keybound.dev
spec:
  group: keybound.dev
  scope: Namespaced
  names:
    kind: WorkloadIdentity
    plural: workloadidentities
    singular: workloadidentity
    shortNames:
      - wid
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: SPIFFE ID
          type: string
          jsonPath: .status.spiffeId
        - name: Secret
          type: string
          jsonPath: .spec.secretName
        - name: Expires
          type: string
          jsonPath: .status.expiresAt
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                serviceAccountName:
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  description: The workload. Its SPIFFE ID is spiffe://<trust domain>/ns/<namespace>/sa/<serviceAccountName>.
                ttl:
                  nullable: true
                  description: "How long each certificate lasts, such as 90s or 1h30m: from 5s to the issuer's maximum."
                  type: string
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: self.matches('^([0-9]{1,5}d)?([0-9]{1,6}h)?([0-9]{1,8}m)?([0-9]{1,9}s)?$')
                      message: must be a duration in whole days, hours, minutes and seconds, such as 90s or 1h30m
                    - rule: "!self.matches('^(0+d)?(0+h)?(0+m)?(0*[0-4]s)?$')"
                      message: must be at least 5s
                dnsNames:
                  description: DNS names for its certificates. They end in .<namespace>.svc, unless the issuer allows others.
                  maxItems: 100
                  type: array
                  items:
                    type: string
                    maxLength: 253
                    pattern: ^(\*\.)?[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$
                secretName:
                  description: A kubernetes.io/tls Secret to keep filled. Without it, no private key is stored in the cluster.
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                restartDeployments:
                  description: Deployments to restart, pod by pod, when the Secret changes. For programs that cannot reload it.
                  maxItems: 20
                  type: array
                  items:
                    type: string
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                secretTemplate:
                  description: Labels and annotations to keep on the Secret, beside others'.
                  type: object
                  properties:
                    labels:
                      description: Labels for the Secret.
                      type: object
                      additionalProperties:
                        type: string
                        pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                      maxProperties: 32
                      x-kubernetes-validations:
                        - rule: self.all(key, !key.matches('^[^/]{254}') &&
                            key.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                          message: a key must be at most 63 letters, digits and inner dashes, dots and underscores, after an optional DNS name and
                            /
                        - rule: self.all(key, !key.matches('^(keybound[.]dev/|app[.]kubernetes[.]io/managed-by$)'))
                          message: keys under keybound.dev/ and app.kubernetes.io/managed-by are the operator's own
                    annotations:
                      description: Annotations for the Secret.
                      type: object
                      additionalProperties:
                        type: string
                        maxLength: 4096
                      maxProperties: 32
                      x-kubernetes-validations:
                        - rule: self.all(key, !key.matches('^[^/]{254}') &&
                            key.matches('^([A-Za-z0-9]([-A-Za-z0-9]*[A-Za-z0-9])?([.][A-Za-z0-9]([-A-Za-z0-9]*[A-Za-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                          message: a key must be at most 63 letters, digits and inner dashes, dots and underscores, after an optional DNS name and
                            /
                        - rule: self.all(key, !key.matches('^(keybound[.]dev/|app[.]kubernetes[.]io/managed-by$)'))
                          message: keys under keybound.dev/ and app.kubernetes.io/managed-by are the operator's own
                        - rule: self.all(key, size(bytes(self[key])) <= 4096)
                          message: a value must be at most 4096 bytes long
                privateKey:
                  description: The kind of the Secret's key. The default is ECDSA P-256.
                  type: object
                  properties:
                    algorithm:
                      type: string
                      enum:
                        - ECDSA
                        - RSA
                        - Ed25519
                      description: ECDSA, RSA or Ed25519.
                    size:
                      description: In bits. For ECDSA, 256 (the default) or 384. For RSA, 2048 (the default), 3072 or 4096.
                      type: integer
                  required:
                    - algorithm
                  x-kubernetes-validations:
                    - rule: '!has(self.size) || self.size in {"ECDSA":[256,384],"RSA":[2048,3072,4096],"Ed25519":[]}[self.algorithm]'
                      message: size must be 256 or 384 for ECDSA; 2048, 3072 or 4096 for RSA; and left out for Ed25519
                keystores:
                  description: Key and trust stores to keep in the Secret, beside the PEM files.
                  type: object
                  properties:
                    pkcs12:
                      type: object
                      properties:
                        create:
                          type: boolean
                          description: Whether to add keystore.p12 and truststore.p12.
                        passwordSecretRef:
                          type: object
                          properties:
                            name:
                              type: string
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              description: A Secret of this namespace, labelled keybound.dev/keystore-password=true.
                            key:
                              type: string
                              pattern: ^[-._a-zA-Z0-9]{1,253}$
                              description: The key in that Secret whose value is the password.
                          required:
                            - name
                            - key
                          description: Where the password of both stores is.
                      required:
                        - create
                        - passwordSecretRef
                      description: PKCS#12 stores, as Java reads them.
                  required:
                    - pkcs12
              required:
                - serviceAccountName
              x-kubernetes-validations:
                - rule: has(self.secretName) || !has(self.secretTemplate)
                  message: secretTemplate has no use without secretName; set that, or remove this
                - rule: has(self.secretName) || !has(self.privateKey)
                  message: privateKey has no use without secretName; set that, or remove this
                - rule: has(self.secretName) || !has(self.keystores)
                  message: keystores has no use without secretName; set that, or remove this
                - rule: "size(dyn(self)) == 1 + (has(self.ttl) ? 1 : 0) + (has(self.dnsNames) ? 1 : 0) + (has(self.secretName) ? 1 : 0) +
                    (has(self.restartDeployments) ? 1 : 0) + (has(self.secretTemplate) ? 1 : 0) + (has(self.privateKey)
                    ? 1 : 0) + (has(self.keystores) ? 1 : 0)"
                  message: has an empty or unknown field; its fields are serviceAccountName, ttl, dnsNames, secretName,
                    restartDeployments, secretTemplate, privateKey, keystores
              description: What is wanted.
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                spiffeId:
                  description: The workload's SPIFFE ID.
                  type: string
                serial:
                  description: The serial number of the certificate in the Secret.
                  type: string
                expiresAt:
                  description: When the certificate in the Secret expires.
                  type: string
                  format: date-time
                renewAt:
                  description: When it will be replaced.
                  type: string
                  format: date-time
                secretRevision:
                  description: Changes with the Secret, once restartDeployments have been restarted.
                  type: string
          required:
            - spec
          description: Lets a service account obtain X.509-SVIDs.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: accesspolicies.keybound.dev
spec:
  group: keybound.dev
  scope: Namespaced
  names:
    kind: AccessPolicy
    plural: accesspolicies
    singular: accesspolicy
    shortNames:
      - apol
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Service
          type: string
          jsonPath: .spec.serviceAccountName
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                serviceAccountName:
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  description: The service being called. Its SPIFFE ID is the token's audience.
                tokenTtl:
                  nullable: true
                  description: "How long each token lasts, such as 5m: from 5s to the issuer's maximum."
                  type: string
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: self.matches('^([0-9]{1,5}d)?([0-9]{1,6}h)?([0-9]{1,8}m)?([0-9]{1,9}s)?$')
                      message: must be a duration in whole days, hours, minutes and seconds, such as 90s or 1h30m
                    - rule: "!self.matches('^(0+d)?(0+h)?(0+m)?(0*[0-4]s)?$')"
                      message: must be at least 5s
                allow:
                  maxItems: 1000
                  type: array
                  items:
                    type: object
                    properties:
                      from:
                        description: The caller's SPIFFE ID, or a prefix ending in /*, which is matched on whole segments.
                        type: string
                        maxLength: 2048
                        pattern: ^spiffe://[a-z0-9._-]{1,255}(/[A-Za-z0-9._-]+)*(/[*])?$
                      client:
                        description: "In place of from: the name of an OAuthClient, which calls for its users."
                        type: string
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      scopes:
                        description: The scopes that the caller may have. Without any, it gets a token that has no scope.
                        maxItems: 64
                        type: array
                        items:
                          type: string
                          pattern: ^[\x21\x23-\x5b\x5d-\x7e]{1,128}$
                      onBehalfOf:
                        nullable: true
                        description: "For whom the caller may act: SPIFFE IDs, prefixes ending in /*, <issuer URL>#<subject> or <issuer URL>#*.
                          With from, it makes this a rule for token exchange only. With client, it narrows the rule to
                          those users."
                        minItems: 1
                        maxItems: 64
                        type: array
                        items:
                          type: string
                          maxLength: 2304
                          pattern: "^(spiffe:\\/\\/[a-z0-9._-]{1,255}(\\/[A-Za-z0-9._-]+)*(\\/[*])?|https:\\/\\/[^ #?]+#[ -~]{1,255})$"
                    x-kubernetes-preserve-unknown-fields: true
                    x-kubernetes-validations:
                      - rule: has(self.from) != has(self.client)
                        message: must have exactly one of from and client
                      - rule: "size(dyn(self)) == 0 + (has(self.from) ? 1 : 0) + (has(self.client) ? 1 : 0) + (has(self.scopes) ? 1 : 0) +
                          (has(self.onBehalfOf) ? 1 : 0)"
                        message: has an empty or unknown field; its fields are from, client, scopes, onBehalfOf
                  description: Who may call the service. Everyone else is denied.
              required:
                - serviceAccountName
                - allow
              x-kubernetes-preserve-unknown-fields: true
              description: What is wanted.
              x-kubernetes-validations:
                - rule: "size(dyn(self)) == 2 + (has(self.tokenTtl) ? 1 : 0)"
                  message: has an empty or unknown field; its fields are serviceAccountName, tokenTtl, allow
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
          required:
            - spec
          description: Says who may obtain access tokens for a service, and with which scopes.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: revocations.keybound.dev
spec:
  group: keybound.dev
  scope: Cluster
  names:
    kind: Revocation
    plural: revocations
    singular: revocation
    shortNames:
      - rev
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: SPIFFE ID
          type: string
          jsonPath: .spec.spiffeId
        - name: Serial
          type: string
          jsonPath: .spec.serial
        - name: JTI
          type: string
          jsonPath: .spec.jti
        - name: User
          type: string
          jsonPath: .spec.user
        - name: Grant
          type: string
          jsonPath: .spec.grant
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                spiffeId:
                  description: Bans this ID until the Revocation is deleted.
                  type: string
                  maxLength: 2048
                  pattern: ^spiffe://[a-z0-9._-]{1,255}(/[A-Za-z0-9._-]+)+$
                  x-kubernetes-validations:
                    - rule: "!self.matches('^spiffe://[^/]+/keybound/issuer$')"
                      message: cannot be the issuer's own ID; if its keys have leaked, run "keybound ca rotate --compromised"
                    - rule: "!self.matches('^spiffe://[^/]+/keybound/operator$')"
                      message: cannot be the operator's ID, which could then never lift the ban; use "keybound revoke"
                serial:
                  description: A certificate's serial number, in hexadecimal. Its tokens and its renewals are revoked with it.
                  type: string
                  pattern: ^(serial=)?(0[xX])?[0-9a-fA-F](:?[0-9a-fA-F]){0,41}$
                jti:
                  description: An access token's jti.
                  type: string
                  pattern: ^[\x21-\x7e]{1,128}$
                user:
                  description: Ends this user's grants and sessions for good, and bans the user until the Revocation is deleted.
                  type: string
                  maxLength: 2304
                  pattern: "^https:\\/\\/[^ #?]+#[ -~]{1,255}$"
                grant:
                  description: Ends this grant for good, with its refresh and access tokens.
                  type: string
                  pattern: ^[A-Za-z0-9_-]{1,64}$
                expiresAt:
                  description: "With serial, jti or grant: when what it covers has expired. By default the issuer works that out."
                  type: string
                  format: date-time
              x-kubernetes-validations:
                - rule: "[has(self.spiffeId), has(self.serial), has(self.jti), has(self.user), has(self.grant)].exists_one(given, given)"
                  message: must have exactly one of spiffeId, serial, jti, user and grant
                - rule: "!((has(self.spiffeId) || has(self.user)) && has(self.expiresAt))"
                  message: "expiresAt must be left out with spiffeId or user: a ban stays until it is deleted"
              description: What is wanted.
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
          required:
            - spec
          description: Withdraws a SPIFFE ID, a certificate, an access token, a user or a grant.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: federatedtrustdomains.keybound.dev
spec:
  group: keybound.dev
  scope: Cluster
  names:
    kind: FederatedTrustDomain
    plural: federatedtrustdomains
    singular: federatedtrustdomain
    shortNames:
      - ftd
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Trust domain
          type: string
          jsonPath: .spec.trustDomain
        - name: Endpoint
          type: string
          jsonPath: .spec.bundleEndpointUrl
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                trustDomain:
                  type: string
                  pattern: ^[a-z0-9._-]{1,255}$
                  description: The other trust domain, such as partner.example.
                bundleEndpointUrl:
                  type: string
                  maxLength: 2048
                  pattern: ^https:\/\/[^\s/?#@\\]+([/?]\S*)?$
                  description: Where it publishes its SPIFFE bundle.
                bundleEndpointProfile:
                  type: string
                  enum:
                    - https_web
                    - https_spiffe
                  description: Whether the endpoint proves itself with a web certificate or with an SVID.
                endpointSpiffeId:
                  description: "For https_spiffe: the endpoint's ID. A Keybound issuer's is spiffe://<trust domain>/keybound/issuer."
                  type: string
                  maxLength: 2048
                bootstrapBundle:
                  description: The domain's roots until the first fetch, in PEM or as a SPIFFE bundle. Changing it starts over.
                  type: string
                  maxLength: 65536
                caCertificates:
                  nullable: true
                  description: "For https_web: CAs in PEM, in place of the public ones."
                  type: string
                  maxLength: 65536
              required:
                - trustDomain
                - bundleEndpointUrl
                - bundleEndpointProfile
              x-kubernetes-preserve-unknown-fields: true
              description: What is wanted.
              x-kubernetes-validations:
                - rule: "size(dyn(self)) == 3 + (has(self.endpointSpiffeId) ? 1 : 0) + (has(self.bootstrapBundle) ? 1 : 0) +
                    (has(self.caCertificates) ? 1 : 0)"
                  message: has an empty or unknown field; its fields are trustDomain, bundleEndpointUrl, bundleEndpointProfile,
                    endpointSpiffeId, bootstrapBundle, caCertificates
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
          required:
            - spec
          description: Trusts another trust domain's roots for that domain's IDs.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: oidcissuers.keybound.dev
spec:
  group: keybound.dev
  scope: Cluster
  names:
    kind: OidcIssuer
    plural: oidcissuers
    singular: oidcissuer
    shortNames:
      - oidc
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Issuer
          type: string
          jsonPath: .spec.issuerUrl
        - name: Audience
          type: string
          jsonPath: .spec.audience
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                issuerUrl:
                  type: string
                  maxLength: 2048
                  pattern: ^https:\/\/[^\s/?#@\\]+([/?]\S*)?$
                  description: Exactly the "iss" of its tokens.
                audience:
                  type: string
                  minLength: 1
                  maxLength: 256
                  description: What a token must have in "aud". Use it for nothing else.
                caCertificates:
                  nullable: true
                  description: CAs in PEM for the provider's HTTPS, in place of the public ones.
                  type: string
                  maxLength: 65536
                jwks:
                  nullable: true
                  description: The provider's public keys, as the text of a JWK Set. With it, the provider is never contacted.
                  type: string
                  maxLength: 65536
                rules:
                  description: Which tokens stand for which workload. Any other is refused.
                  maxItems: 1000
                  type: array
                  items:
                    type: object
                    properties:
                      claims:
                        type: object
                        additionalProperties:
                          type: string
                          minLength: 1
                          maxLength: 1024
                          nullable: true
                        minProperties: 1
                        maxProperties: 16
                        description: The exact value of each claim. A name that starts with / is a JSON Pointer to a nested claim.
                        x-kubernetes-validations:
                          - rule: self.all(name, type(self[name]) == string)
                            message: has an empty value
                      namespace:
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                        description: The namespace of the token's WorkloadIdentity.
                      serviceAccountName:
                        type: string
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        description: Its service account.
                    required:
                      - claims
                      - namespace
                      - serviceAccountName
                    x-kubernetes-preserve-unknown-fields: true
                    x-kubernetes-validations:
                      - rule: size(dyn(self)) == 3
                        message: has an empty or unknown field; its fields are claims, namespace, serviceAccountName
                allowExchange:
                  description: "In place of rules: the service that the audience names may exchange these tokens."
                  type: boolean
              required:
                - issuerUrl
                - audience
              x-kubernetes-preserve-unknown-fields: true
              description: What is wanted.
              x-kubernetes-validations:
                - rule: "size(dyn(self)) == 2 + (has(self.caCertificates) ? 1 : 0) + (has(self.jwks) ? 1 : 0) + (has(self.rules) ? 1 : 0)
                    + (has(self.allowExchange) ? 1 : 0)"
                  message: has an empty or unknown field; its fields are issuerUrl, audience, caCertificates, jwks, rules, allowExchange
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
          required:
            - spec
          description: Lets an outside provider's JWTs prove the identity of workloads, or be exchanged by a service.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: audiencealiases.keybound.dev
spec:
  group: keybound.dev
  scope: Cluster
  names:
    kind: AudienceAlias
    plural: audiencealiases
    singular: audiencealias
    shortNames:
      - aud
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Audience
          type: string
          jsonPath: .spec.audience
        - name: Service namespace
          type: string
          jsonPath: .spec.namespace
        - name: Service
          type: string
          jsonPath: .spec.serviceAccountName
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                audience:
                  type: string
                  maxLength: 256
                  pattern: ^https:\/\/[A-Za-z0-9.:[\]_-]+(\/[A-Za-z0-9._~%!$&'()*+,;=:@/-]*)?$
                  description: The https:// name, which is compared exactly.
                namespace:
                  type: string
                  pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                  description: The namespace of the service that it stands for.
                serviceAccountName:
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  description: Its service account.
              required:
                - audience
                - namespace
                - serviceAccountName
              description: What is wanted.
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
          required:
            - spec
          description: Gives a service an https:// audience beside its SPIFFE ID.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: oauthclients.keybound.dev
spec:
  group: keybound.dev
  scope: Cluster
  names:
    kind: OAuthClient
    plural: oauthclients
    singular: oauthclient
    shortNames:
      - oac
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Display name
          type: string
          jsonPath: .spec.displayName
        - name: Profile
          type: string
          jsonPath: .spec.profile
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                displayName:
                  type: string
                  maxLength: 100
                  description: The name that users see when they are asked for consent.
                profile:
                  description: fapi2, the default, for a client that can keep a key; public for a browser or mobile app.
                  type: string
                  enum:
                    - fapi2
                    - public
                redirectUris:
                  minItems: 1
                  maxItems: 32
                  type: array
                  items:
                    type: string
                    maxLength: 2048
                    pattern: ^[A-Za-z0-9._~%!$&'()+,;=:@/?[\]-]+$
                  description: Where a user may be sent back to. They are compared exactly.
                jwks:
                  description: "For private_key_jwt: its public keys, as the text of a JWK Set."
                  type: string
                  maxLength: 65536
                certificate:
                  description: "For tls_client_auth: the certificate that it must present."
                  type: object
                  properties:
                    subject:
                      type: string
                      maxLength: 1024
                      pattern: ^[A-Za-z0-9.]+=[^ ]
                      description: Its whole subject, as in RFC 4514, such as CN=budget,O=Example.
                    caCertificates:
                      type: string
                      maxLength: 65536
                      description: CAs in PEM, one of which must have signed it.
                  required:
                    - subject
                    - caCertificates
                selfSignedCertificates:
                  description: "For self_signed_tls_client_auth: certificates in PEM, one of which it must present."
                  type: string
                  maxLength: 65536
              required:
                - displayName
                - redirectUris
              x-kubernetes-validations:
                - rule: (has(self.profile) && self.profile == 'public') || [has(self.jwks), has(self.certificate),
                    has(self.selfSignedCertificates)].exists_one(given, given)
                  message: must have exactly one of jwks, certificate and selfSignedCertificates, unless profile is public
                - rule: "!(has(self.profile) && self.profile == 'public') || ![has(self.jwks), has(self.certificate),
                    has(self.selfSignedCertificates)].exists(given, given)"
                  message: with profile public, must have none of jwks, certificate and selfSignedCertificates
              description: What is wanted.
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
          required:
            - spec
          description: Registers an app that obtains access tokens for users. Its name is its client_id.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: clusterworkloadidentities.keybound.dev
spec:
  group: keybound.dev
  scope: Cluster
  names:
    kind: ClusterWorkloadIdentity
    plural: clusterworkloadidentities
    singular: clusterworkloadidentity
    shortNames:
      - cwid
    categories:
      - keybound
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Namespaces
          type: string
          jsonPath: .status.namespaces
        - name: Accounts
          type: string
          jsonPath: .status.serviceAccounts
        - name: TTL
          type: string
          jsonPath: .spec.ttl
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                namespaceSelector:
                  type: object
                  properties:
                    matchLabels:
                      nullable: true
                      description: Labels that a namespace must have, with their exact values.
                      type: object
                      additionalProperties:
                        type: string
                        maxLength: 63
                        pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                        nullable: true
                      minProperties: 1
                      maxProperties: 64
                      x-kubernetes-validations:
                        - rule: self.all(name, type(self[name]) == string)
                          message: has an empty value
                    matchExpressions:
                      nullable: true
                      description: Tests that a namespace's labels must all pass.
                      minItems: 1
                      maxItems: 64
                      type: array
                      items:
                        type: object
                        properties:
                          key:
                            type: string
                            maxLength: 317
                            description: The label's key.
                          operator:
                            type: string
                            enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                            description: How the label is tested.
                          values:
                            description: For In and NotIn.
                            maxItems: 1000
                            type: array
                            items:
                              type: string
                              maxLength: 63
                              pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$
                        required:
                          - key
                          - operator
                        x-kubernetes-preserve-unknown-fields: true
                        x-kubernetes-validations:
                          - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                            message: must have values with In and NotIn, and none with Exists and DoesNotExist
                          - rule: "size(dyn(self)) == 2 + (has(self.values) ? 1 : 0)"
                            message: has an empty or unknown field; its fields are key, operator, values
                  x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-validations:
                    - rule: has(self.matchLabels) || has(self.matchExpressions)
                      message: "must have matchLabels or matchExpressions; for every namespace, write matchExpressions: [{ key:
                        kubernetes.io/metadata.name, operator: Exists }]"
                    - rule: "size(dyn(self)) == 0 + (has(self.matchLabels) ? 1 : 0) + (has(self.matchExpressions) ? 1 : 0)"
                      message: has an empty or unknown field; its fields are matchLabels, matchExpressions
                  description: The namespaces in which each service account has an identity.
                ttl:
                  nullable: true
                  description: "How long each certificate lasts, such as 90s or 1h30m: from 5s to the issuer's maximum."
                  type: string
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: self.matches('^([0-9]{1,5}d)?([0-9]{1,6}h)?([0-9]{1,8}m)?([0-9]{1,9}s)?$')
                      message: must be a duration in whole days, hours, minutes and seconds, such as 90s or 1h30m
                    - rule: "!self.matches('^(0+d)?(0+h)?(0+m)?(0*[0-4]s)?$')"
                      message: must be at least 5s
              required:
                - namespaceSelector
              x-kubernetes-preserve-unknown-fields: true
              description: What is wanted.
              x-kubernetes-validations:
                - rule: "size(dyn(self)) == 1 + (has(self.ttl) ? 1 : 0)"
                  message: has an empty or unknown field; its fields are namespaceSelector, ttl
            status:
              default:
                observedGeneration: -1
              description: What the operator has observed.
              type: object
              properties:
                observedGeneration:
                  description: The metadata.generation that this is about, or -1 before any.
                  type: integer
                conditions:
                  description: The Ready condition.
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Always Ready.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the resource has its full effect.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, and what to do about it.
                      observedGeneration:
                        type: integer
                        description: The metadata.generation that this is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                namespaces:
                  description: How many namespaces it selects.
                  type: integer
                serviceAccounts:
                  description: How many service accounts in them it covers.
                  type: integer
          required:
            - spec
          description: Lets each service account of the selected namespaces obtain X.509-SVIDs.
