import { BACKDATE_MS, type LeafSigner } from '@keybound/pki';
import { keyOf, MIN_TTL_MS } from '@keybound/resources';
import type { Bundle, SpiffeId } from '@keybound/spiffe';
import { formatDuration, HOUR, parseDuration, SECOND } from '@keybound/timing';
import type { Attestation } from '../attestation/attestation.js';
import { requireCallerUnder } from '../authority/stale-caller.js';
import { mayUseDnsName } from '../policy/dns-grants.js';
import type { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';

export interface CertificateSnapshot {
  readonly policy: Policy;
  readonly bundle: Bundle;
  /** The intermediate that would sign, with the CAs above it. */
  readonly signer: Pick<LeafSigner, 'notBefore' | 'notAfter' | 'exclusionOf'>;
}

/** What is asked for. Whatever is left out comes from the evidence and the WorkloadIdentity. */
export interface CertificateOrder {
  readonly requestedId?: SpiffeId | undefined;
  readonly ttlMs?: number | undefined;
  /** For a pod: the longest that the certificate may span, from its backdated start. */
  readonly maxSpanMs?: number | undefined;
  /** Only the issuer chooses its own names. */
  readonly hosts?: readonly string[];
}

export interface CertificateRequest extends CertificateOrder {
  readonly attestation: Attestation;
  /** Absent when the issuer asks for itself. */
  readonly caller: Caller | undefined;
}

export interface CertificateTerms {
  readonly ttlMs: number;
  readonly hosts: readonly string[];
  /** Why each name that the CA cannot vouch for is left out. With it, peers would refuse the whole certificate. */
  readonly exclusions: readonly string[];
}

/** Decides every X.509-SVID, by whichever route it is asked for. Returns its terms, or throws a {@link Refusal}. */
export function decideCertificate(
  snapshot: CertificateSnapshot,
  request: CertificateRequest,
  now: number,
): CertificateTerms {
  const { policy, bundle, signer } = snapshot;
  const { attestation, caller } = request;
  requireOwnId(request);
  requireStanding(policy, request);
  const terms = attestation.by === 'issuer' ? issuerTerms(snapshot, request) : termsOf(snapshot, attestation.id);
  requireLineage(policy, attestation);
  const ttlMs = lifetimeOf(request, terms.ttlMs, policy.settings.maxSvidTtl);
  policy.revocations.refuseBanned(attestation.id);
  requireCallerUnder(bundle, caller);
  requireValid(signer, now);
  return { ...terms, ttlMs };
}

/** What a workload's certificates have. The limits and the CA may have changed since its resource was admitted. */
export function termsOf({ policy, signer }: CertificateSnapshot, id: SpiffeId): CertificateTerms {
  const { svidTtl, maxSvidTtl } = policy.settings;
  if (policy.isOperator(id)) return { ttlMs: svidTtl, hosts: [], exclusions: [] };
  const { metadata, spec } = policy.requireIdentity(id);
  const names = spec.dnsNames?.filter((name) => mayUseDnsName(metadata.namespace, name, policy.dnsRules)) ?? [];
  const ttlMs = spec.ttl === undefined ? svidTtl : Math.min(parseDuration(spec.ttl), maxSvidTtl);
  return { ttlMs, ...withinConstraints(signer, names) };
}

function requireOwnId({ attestation: { id }, requestedId }: CertificateRequest): void {
  if (requestedId && !requestedId.equals(id)) {
    throw new Refusal('not_permitted', `${id} cannot obtain an SVID for ${requestedId}`);
  }
}

// A caller was let in when its request arrived, and may have lost its powers since, as in the middle of a batch.
function requireStanding(policy: Policy, { attestation: { id, by }, caller }: CertificateRequest): void {
  if (by !== 'admin' && by !== 'operator' && by !== 'renewal') return;
  if (!caller) throw new Refusal('unauthenticated', 'this needs a caller');
  const revocation = caller.kind === 'svid' && policy.revocations.revocationOf(caller.svid);
  if (revocation) throw new Refusal('revoked', revocation);
  if (by === 'admin') policy.requireAdmin(caller);
  if (by !== 'operator') return;
  policy.requireOperator(caller);
  // An override from "keybound apply" must not cost a selected account's pods their certificates.
  if (!policy.index.isFromCluster(keyOf(policy.requireIdentity(id))) && !policy.index.derivedIdentityOf(id)) {
    throw new Refusal('not_permitted', `the WorkloadIdentity of ${id} is not one of the cluster's`);
  }
}

function issuerTerms({ policy, signer }: CertificateSnapshot, order: CertificateOrder): CertificateTerms {
  return { ttlMs: order.ttlMs ?? policy.settings.svidTtl, ...withinConstraints(signer, order.hosts ?? []) };
}

function withinConstraints(signer: CertificateSnapshot['signer'], names: readonly string[]) {
  const exclusions = names.map((name) => signer.exclusionOf(name));
  return {
    hosts: names.filter((_, position) => exclusions[position] === undefined),
    exclusions: exclusions.filter((exclusion) => exclusion !== undefined),
  };
}

// Deleting an identity and applying it again must shut out whoever had its key or one of its join tokens.
function requireLineage(policy: Policy, { id, lineage }: Attestation): void {
  if (lineage !== undefined && lineage !== policy.lineageOf(id)) {
    throw new Refusal('not_renewable', `the WorkloadIdentity of ${id} has been deleted since; join with a new token`);
  }
}

function lifetimeOf({ ttlMs, maxSpanMs }: CertificateOrder, grantedMs: number, maxSvidTtlMs: number): number {
  if (maxSpanMs !== undefined) return podLifetimeOf(grantedMs, maxSpanMs, maxSvidTtlMs);
  if (ttlMs === undefined) return grantedMs;
  if (ttlMs >= MIN_TTL_MS && ttlMs <= grantedMs) return ttlMs;
  const range = `from ${formatDuration(MIN_TTL_MS)} to the WorkloadIdentity's ${formatDuration(grantedMs)}`;
  throw new Refusal('invalid_request', `the lifetime must be ${range}`);
}

// The API server takes only a certificate whose whole span, from its backdated start, is an hour or more.
function podLifetimeOf(grantedMs: number, maxSpanMs: number, maxSvidTtlMs: number): number {
  const shortest = HOUR - BACKDATE_MS;
  if (maxSpanMs < HOUR || maxSvidTtlMs < shortest) {
    throw new Refusal('invalid_request', "a pod certificate lasts at least an hour; raise the issuer's --max-svid-ttl");
  }
  return Math.min(Math.max(grantedMs, shortest), maxSpanMs - BACKDATE_MS);
}

function requireValid({ notBefore, notAfter }: CertificateSnapshot['signer'], now: number): void {
  if (notAfter <= now + SECOND)
    throw new Refusal('unavailable', "the issuer's CA has expired and has no successor yet");
  if (now < notBefore) {
    const start = new Date(notBefore).toISOString();
    throw new Refusal('unavailable', `the issuer's CA is not valid until ${start}; check the issuer's clock`);
  }
}
