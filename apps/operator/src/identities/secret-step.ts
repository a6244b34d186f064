import { BACKDATE_MS } from '@keybound/pki';
import type { SvidTerms } from '@keybound/protocol';
import { renewalTime } from '@keybound/timing';
import type { Finding } from '../policy/reporter.js';
import type { CertificateView, SecretView } from './secret-view.js';

/** All that a Secret's next step depends on, but the time. */
export interface SecretSnapshot {
  readonly owner: { readonly name: string; readonly uid?: string | undefined };
  readonly terms: SvidTerms;
  readonly secretName: string;
  readonly secret: SecretView | undefined;
  /** Of the current roots, as ca.crt would hold them. */
  readonly caDigest: string;
  readonly isBanned: boolean;
  /** What the issuer says of the Secret's certificate, if it has one. */
  readonly standing: Standing;
  /** How much longer the certificate is too new to renew, whatever the wall clock says. */
  readonly restMs: number;
  /** How much longer repairs are held back, because something else keeps changing the Secret. */
  readonly contestedMs: number;
}

export type Standing = 'good' | 'revoked' | 'untrusted';

export type SecretStep =
  | { readonly action: 'keep'; readonly secret: SecretView }
  /** Write its ca.crt, label and owner, and leave its key. */
  | { readonly action: 'mend' }
  | { readonly action: 'issue'; readonly because: string }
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
  if (secret && because === undefined && isComplete(secret, snapshot)) return { action: 'keep', secret };
  if (contestedMs > 0) return { action: 'wait', finding: contested(snapshot), retryMs: contestedMs };
  return because === undefined ? { action: 'mend' } : { action: 'issue', because };
}

/** Why the Secret needs a new key and certificate, in words for an Event; `undefined` if it does not. */
export function reasonToIssue(
  {
    secret,
    terms,
    standing,
    restMs,
  }: Pick<SecretSnapshot, 'terms' | 'standing' | 'restMs'> & {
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

function isComplete(secret: SecretView, { owner, caDigest }: SecretSnapshot): boolean {
  return secret.isLabelled && secret.ownerUid === owner.uid && secret.caDigest === caDigest;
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
