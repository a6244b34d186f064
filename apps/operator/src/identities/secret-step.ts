import { isDeepStrictEqual } from 'node:util';
import { BACKDATE_MS } from '@keybound/pki';
import type { SvidTerms } from '@keybound/protocol';
import { renewalTime } from '@keybound/timing';
import type { Finding } from '../policy/reporter.js';
import type { KeyType } from './key-maker.js';
import { isSealedWith } from './keystores.js';
import { KUBELET_LAG_MS } from './pod-refresher.js';
import type { Template } from './secret-template.js';
import type { CertificateView, SecretView } from './secret-view.js';

/** All that a Secret's next step depends on, but the time. */
export interface SecretSnapshot {
  readonly owner: { readonly name: string; readonly uid?: string | undefined };
  readonly terms: SvidTerms;
  readonly secretName: string;
  readonly keyType: KeyType;
  readonly template: Template;
  /** That of the stores, or why there is none; `undefined` if no stores are wanted. */
  readonly password: string | Finding | undefined;
  readonly secret: SecretView | undefined;
  /** Whether the identity has had a Secret before, whose files its pods may still have. */
  readonly hasHadSecret: boolean;
  /** Of the current roots, as ca.crt would hold them. */
  readonly caDigest: string;
  readonly isBanned: boolean;
  /** What the issuer says of the Secret's certificate, if it has one. */
  readonly standing: Standing;
  /** How much longer the certificate is too new to renew, whatever the wall clock says. */
  readonly restMs: number;
  /** How much longer repairs are held back, because something else keeps changing the Secret. */
  readonly contestedMs: number;
  /** Whether the Secret's certificate is the one that this operator last left there. */
  readonly isCertificateAsLeft: boolean;
}

export type Standing = 'good' | 'revoked' | 'untrusted';

export type SecretWrite = {
  readonly stores: 'build' | 'remove' | 'leave';
  /** Whether pods must not wait for their kubelet to notice. */
  readonly isUrgent: boolean;
} & (
  | { readonly action: 'issue'; readonly because: string }
  /** Write its ca.crt, stores and metadata, and leave its key. */
  | { readonly action: 'mend' }
);

export type SecretStep =
  | { readonly action: 'keep'; readonly secret: SecretView }
  | SecretWrite
  /** Without `retryMs`, an event will show when the cause has gone. */
  | { readonly action: 'wait'; readonly finding: Finding; readonly retryMs?: number };

// Another's Secret is not watched, so only asking again shows that it has gone.
const CONFLICT_RETRY_MS = 15_000;

export function nextStep(snapshot: SecretSnapshot, now: number): SecretStep {
  const { secret, terms, contestedMs } = snapshot;
  if (secret && !isOurs(secret, snapshot))
    return { action: 'wait', finding: notOurs(secret), retryMs: CONFLICT_RETRY_MS };
  if (snapshot.isBanned) return { action: 'wait', finding: banned(terms) };
  const because = reasonToIssue(snapshot, now);
  const stores = storesStep(snapshot, because !== undefined);
  if (secret && because === undefined && stores === 'leave' && isComplete(secret, snapshot))
    return { action: 'keep', secret };
  // A fight over a label must not keep a revoked or ageing certificate in place.
  if (contestedMs > 0 && (because === undefined || !snapshot.isCertificateAsLeft))
    return { action: 'wait', finding: contested(snapshot), retryMs: contestedMs };
  const write = { stores, isUrgent: isUrgent(snapshot, now) };
  return because === undefined ? { action: 'mend', ...write } : { action: 'issue', because, ...write };
}

/** Why the Secret needs a new key and certificate, in words for an Event; `undefined` if it does not. */
export function reasonToIssue(
  {
    secret,
    terms,
    keyType,
    standing,
    restMs,
  }: Pick<SecretSnapshot, 'terms' | 'keyType' | 'standing' | 'restMs'> & {
    readonly secret: Pick<SecretView, 'certificate' | 'ttlSeconds'> | undefined;
  },
  now: number,
): string | undefined {
  if (!secret) return 'the Secret did not exist';
  const { certificate } = secret;
  if (!certificate) return 'its certificate or key was damaged';
  if (standing === 'revoked') return 'the last was revoked';
  const isAsWanted =
    certificate.spiffeId === terms.spiffeId &&
    certificate.dnsNames.join() === terms.dnsNames.join() &&
    certificate.keyType === keyType &&
    secret.ttlSeconds === terms.ttlSeconds;
  if (!isAsWanted) return 'the certificate no longer matched the spec';
  if (standing === 'untrusted') return 'its certificate did not lead to a current root';
  if (now < certificate.notBefore) return 'the last was dated in the future';
  if (now >= certificate.notAfter) return 'the last had expired';
  return now >= renewalTimeOf(certificate) && restMs <= 0 ? 'the last was due for renewal' : undefined;
}

/** It follows from the certificate alone, so every leader agrees on it. */
export function renewalTimeOf({ notBefore, notAfter, serial }: CertificateView): number {
  return renewalTime({ obtainedAt: notBefore + BACKDATE_MS, expiresAt: notAfter, serial });
}

/** Whether a peer with this clock would accept the certificate. */
export function isUsable(certificate: CertificateView | undefined, standing: Standing, now: number): boolean {
  return certificate !== undefined && standing === 'good' && certificate.notBefore <= now && now < certificate.notAfter;
}

export function banned({ spiffeId }: SvidTerms): Finding {
  return { reason: 'Banned', message: `A Revocation bans ${spiffeId}; "keybound get revocations" lists them` };
}

// By name and not by UID, which a restore changes. Some restores strip the owner too. Such a Secret is taken back only
// with all of the operator's marks and this identity's own certificate and key, of whatever age or CA.
function isOurs(secret: SecretView, { owner, terms }: SecretSnapshot): boolean {
  if (!secret.isOrphan) return secret.owner === owner.name;
  return secret.isLabelled && secret.ttlSeconds > 0 && secret.certificate?.spiffeId === terms.spiffeId;
}

function isComplete(secret: SecretView, { owner, caDigest, template }: SecretSnapshot): boolean {
  const isMarked = secret.isLabelled && secret.ownerUid === owner.uid;
  return isMarked && secret.caDigest === caDigest && isDeepStrictEqual(secret.template, template);
}

// The PEM files never wait for a password, and stores never outlast the key or the roots that they were made from.
function storesStep(snapshot: SecretSnapshot, isIssuing: boolean): SecretWrite['stores'] {
  const { secret, password, caDigest } = snapshot;
  const isOutdated = isIssuing || secret?.caDigest !== caDigest;
  if (typeof password === 'string') return isOutdated || lacksStores(snapshot) ? 'build' : 'leave';
  return secret?.stores && (isOutdated || password === undefined) ? 'remove' : 'leave';
}

function lacksStores({ secret, password }: SecretSnapshot): boolean {
  return typeof password === 'string' && !(secret?.stores && isSealedWith(secret.stores, password));
}

// What pods hold is of no use, or soon will be. A renewal that is on time never counts, however short the lifetime.
function isUrgent(snapshot: SecretSnapshot, now: number): boolean {
  const { secret, standing, caDigest, hasHadSecret } = snapshot;
  if (!secret) return hasHadSecret;
  const { certificate } = secret;
  if (!certificate || !isUsable(certificate, standing, now)) return true;
  const lifetimeMs = certificate.notAfter - certificate.notBefore - BACKDATE_MS;
  const isLate = certificate.notAfter - now < Math.min(KUBELET_LAG_MS, lifetimeMs / 4);
  return isLate || secret.caDigest !== caDigest || lacksStores(snapshot);
}

function notOurs({ metadata, owner }: SecretView): Finding {
  const whose =
    owner === undefined ? 'was not made for this WorkloadIdentity' : `belongs to the WorkloadIdentity ${owner}`;
  return {
    reason: 'SecretConflict',
    message: `The Secret ${metadata.name} ${whose}. Choose another secretName, or delete that Secret`,
  };
}

function contested({ secretName }: SecretSnapshot): Finding {
  const advice = 'Find it with "kubectl get secret --show-managed-fields -o yaml", and stop it';
  return {
    reason: 'SecretContested',
    message: `Something else keeps changing the Secret ${secretName}, so repairs are slowed. ${advice}`,
  };
}
