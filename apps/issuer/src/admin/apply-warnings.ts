import type { ResourceProblem } from '@keybound/protocol';
import type { Problem, Resource, ResourceOf } from '@keybound/resources';
import { IdPattern, parseCertificates, type TrustDomain } from '@keybound/spiffe';
import type { ResourceIndex } from '../policy/resource-index.js';

const MAX_WARNINGS = 20;
const ABOVE_WORKLOADS = /^(\/ns(\/[^/]+(\/sa)?)?)?$/;

/**
 * Finds likely mistakes in resources that have just been applied. They are not refused, because what they lack may be
 * applied next.
 */
export function applyWarnings(
  resources: readonly Resource[],
  index: ResourceIndex,
  own: TrustDomain,
  now: number,
): ResourceProblem[] {
  const warnings: ResourceProblem[] = [];
  for (const [position, resource] of resources.entries()) {
    for (const warning of warningsOf(resource, index, own, now)) {
      if (warnings.push({ ...warning, index: position }) === MAX_WARNINGS) return warnings;
    }
  }
  return warnings;
}

function* warningsOf(resource: Resource, index: ResourceIndex, own: TrustDomain, now: number): Generator<Problem> {
  if (resource.kind === 'AccessPolicy') yield* policyWarnings(resource, index, own);
  if (resource.kind === 'AudienceAlias') {
    const id = `spiffe://${own}/ns/${resource.spec.namespace}/sa/${resource.spec.serviceAccountName}`;
    if (!index.identityOf(id)) yield { field: 'spec.serviceAccountName', message: noIdentity(id) };
  }
  if (resource.kind === 'OAuthClient') yield* clientWarnings(resource, now);
  if (resource.kind !== 'OidcIssuer') return;
  for (const [position, { namespace, serviceAccountName }] of (resource.spec.rules ?? []).entries()) {
    const id = `spiffe://${own}/ns/${namespace}/sa/${serviceAccountName}`;
    if (!index.identityOf(id)) yield { field: `spec.rules[${position}].serviceAccountName`, message: noIdentity(id) };
  }
}

function* clientWarnings({ spec }: ResourceOf<'OAuthClient'>, now: number): Generator<Problem> {
  const field = spec.certificate ? 'spec.certificate.caCertificates' : 'spec.selfSignedCertificates';
  const pem = spec.certificate?.caCertificates ?? spec.selfSignedCertificates;
  if (pem !== undefined && parseCertificates(pem, field).every(({ validTo }) => Date.parse(validTo) < now)) {
    yield { field, message: 'every certificate has expired, so the client cannot authenticate' };
  }
}

function noIdentity(id: string): string {
  return `there is no WorkloadIdentity for ${id}; check the name and the namespace, or apply one`;
}

function* policyWarnings(
  policy: ResourceOf<'AccessPolicy'>,
  index: ResourceIndex,
  own: TrustDomain,
): Generator<Problem> {
  const service = index.subjectOf(policy);
  if (!index.identityOf(service)) yield { field: 'spec.serviceAccountName', message: noIdentity(service) };
  yield* unmatchableRules(policy, index, own);
  for (const [position, { client }] of policy.spec.allow.entries()) {
    if (client === undefined || index.clientNamed(client)) continue;
    const message = `there is no OAuthClient ${client}; check the name, or apply one`;
    yield { field: `spec.allow[${position}].client`, message };
  }
}

/** The rules whose `from` no caller can ever have. */
export function* unmatchableRules(
  policy: ResourceOf<'AccessPolicy'>,
  index: ResourceIndex,
  own: TrustDomain,
): Generator<Problem> {
  for (const [position, { from }] of policy.spec.allow.entries()) {
    if (from === undefined) continue;
    const reason = whyUnmatchable(IdPattern.parse(from), index, own);
    if (reason) yield { field: `spec.allow[${position}].from`, message: `matches no caller: ${reason}` };
  }
}

function whyUnmatchable({ base, isPrefix }: IdPattern, index: ResourceIndex, own: TrustDomain): string | undefined {
  if (index.isFederated(base.trustDomain)) {
    return isPrefix || base.path !== '' ? undefined : `for every workload of the domain, write ${base}/*`;
  }
  if (!base.trustDomain.equals(own)) {
    return `this issuer, of ${own}, does not know the trust domain ${base.trustDomain}; check the name, or apply a FederatedTrustDomain`;
  }
  const mayMatch = isPrefix ? ABOVE_WORKLOADS.test(base.path) : base.workload !== undefined;
  return mayMatch ? undefined : `IDs here are spiffe://${own}/ns/<namespace>/sa/<service account>`;
}
