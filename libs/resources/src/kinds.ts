import { accessPolicySpec } from './access-policy.js';
import { audienceAliasSpec } from './audience-alias.js';
import { clusterWorkloadIdentitySpec } from './cluster-workload-identity.js';
import { federatedTrustDomainSpec } from './federated-trust-domain.js';
import { oauthClientSpec } from './oauth-client.js';
import { oidcIssuerSpec } from './oidc-issuer.js';
import { revocationSpec } from './revocation.js';
import { clusterWorkloadIdentityStatus, resourceStatus, workloadIdentityStatus } from './status.js';
import { workloadIdentitySpec } from './workload-identity.js';

export const API_VERSION = 'keybound.dev/v1alpha1';

/** Every kind that the issuer holds. File validation, types and command-line names all come from this table. */
export const KINDS = {
  WorkloadIdentity: {
    name: 'WorkloadIdentity',
    plural: 'workloadidentities',
    shortName: 'wid',
    scope: 'Namespaced',
    description: 'Lets a service account obtain X.509-SVIDs.',
    spec: workloadIdentitySpec,
    status: workloadIdentityStatus,
    columns: { 'SPIFFE ID': '.status.spiffeId', Secret: '.spec.secretName', Expires: '.status.expiresAt' },
  },
  AccessPolicy: {
    name: 'AccessPolicy',
    plural: 'accesspolicies',
    shortName: 'apol',
    scope: 'Namespaced',
    description: 'Says who may obtain access tokens for a service, and with which scopes.',
    spec: accessPolicySpec,
    status: resourceStatus,
    columns: { Service: '.spec.serviceAccountName' },
  },
  Revocation: {
    name: 'Revocation',
    plural: 'revocations',
    shortName: 'rev',
    scope: 'Cluster',
    description: 'Withdraws a SPIFFE ID, a certificate, an access token, a user or a grant.',
    spec: revocationSpec,
    status: resourceStatus,
    columns: {
      'SPIFFE ID': '.spec.spiffeId',
      Serial: '.spec.serial',
      JTI: '.spec.jti',
      User: '.spec.user',
      Grant: '.spec.grant',
    },
  },
  FederatedTrustDomain: {
    name: 'FederatedTrustDomain',
    plural: 'federatedtrustdomains',
    shortName: 'ftd',
    scope: 'Cluster',
    description: "Trusts another trust domain's roots for that domain's IDs.",
    spec: federatedTrustDomainSpec,
    status: resourceStatus,
    columns: { 'Trust domain': '.spec.trustDomain', Endpoint: '.spec.bundleEndpointUrl' },
  },
  OidcIssuer: {
    name: 'OidcIssuer',
    plural: 'oidcissuers',
    shortName: 'oidc',
    scope: 'Cluster',
    description: "Lets an outside provider's JWTs prove the identity of workloads, or be exchanged by a service.",
    spec: oidcIssuerSpec,
    status: resourceStatus,
    columns: { Issuer: '.spec.issuerUrl', Audience: '.spec.audience' },
  },
  AudienceAlias: {
    name: 'AudienceAlias',
    plural: 'audiencealiases',
    shortName: 'aud',
    scope: 'Cluster',
    description: 'Gives a service an https:// audience beside its SPIFFE ID.',
    spec: audienceAliasSpec,
    status: resourceStatus,
    columns: {
      Audience: '.spec.audience',
      'Service namespace': '.spec.namespace',
      Service: '.spec.serviceAccountName',
    },
  },
  OAuthClient: {
    name: 'OAuthClient',
    plural: 'oauthclients',
    shortName: 'oac',
    scope: 'Cluster',
    description: 'Registers an app that obtains access tokens for users. Its name is its client_id.',
    spec: oauthClientSpec,
    status: resourceStatus,
    columns: { 'Display name': '.spec.displayName', Profile: '.spec.profile' },
  },
} as const;

/** Every kind that a cluster has, and so every CRD. */
export const CLUSTER_KINDS = {
  ...KINDS,
  ClusterWorkloadIdentity: {
    name: 'ClusterWorkloadIdentity',
    plural: 'clusterworkloadidentities',
    shortName: 'cwid',
    scope: 'Cluster',
    description: 'Lets each service account of the selected namespaces obtain X.509-SVIDs.',
    spec: clusterWorkloadIdentitySpec,
    status: clusterWorkloadIdentityStatus,
    columns: { Namespaces: '.status.namespaces', Accounts: '.status.serviceAccounts', TTL: '.spec.ttl' },
  },
} as const;

export type ClusterKindName = keyof typeof CLUSTER_KINDS;
export type ClusterKind = (typeof CLUSTER_KINDS)[ClusterKindName];
export type KindName = keyof typeof KINDS;
export type Kind = (typeof KINDS)[KindName];

/** Finds a kind as kubectl would: by its name, plural or short name, in any case. */
export function findKind(text: string): ClusterKind | undefined {
  const wanted = text.toLowerCase().replace(/\.keybound\.dev$/, '');
  return Object.values(CLUSTER_KINDS).find(({ name, plural, shortName }) =>
    [name.toLowerCase(), plural, shortName].includes(wanted),
  );
}
