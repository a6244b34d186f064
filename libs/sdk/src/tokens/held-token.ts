import { digestsOfToken, type Digest, type PolicyList } from '@keybound/protocol';
import { MINUTE, SECOND } from '@keybound/timing';
import type { Deadline } from '../deadline.js';
import type { TokenRequest } from './token-request.js';

/** One of this workload's own tokens. Its claims are read unverified, and nothing is granted on the strength of them. */
export interface HeldToken {
  readonly value: string;
  readonly keyId: string | undefined;
  readonly claims: Readonly<Record<string, unknown>>;
  readonly digests: readonly Digest[];
  /** From here on it might expire on its way to the server, or by the server's clock. */
  readonly staleAt: Deadline;
  readonly expiresAt: Deadline;
  /** Its `iat` and `exp`, which are by the issuer's clock. */
  readonly dated: { readonly from: number; readonly until: number };
}

/** `outdated` if the issuer would now give more scopes, and `withdrawn` if it would give no token. */
export type Fitness = 'fit' | 'outdated' | 'withdrawn';

/** How far apart two clocks may be. */
export const SKEW_MS = MINUTE;

export function heldToken(value: string, since: Deadline, lifetimeMs: number): HeldToken {
  return {
    value,
    ...labelsOf(value),
    expiresAt: since.plus(lifetimeMs),
    staleAt: since.plus(lifetimeMs - Math.min(lifetimeMs / 4, SKEW_MS)),
  };
}

// A token that has only lost scopes is kept: services leave those out, and an edit must not send every caller to the issuer.
export function fitnessOf({ claims }: HeldToken, { scopes }: TokenRequest, policy: PolicyList | undefined): Fitness {
  const standing = policy?.standingOf(claims);
  if (!standing) return 'fit';
  if (standing.isWithdrawn) return 'withdrawn';
  return scopes.length === 0 && standing.lacksScopes ? 'outdated' : 'fit';
}

export function labelsOf(token: string): Pick<HeldToken, 'keyId' | 'claims' | 'digests' | 'dated'> {
  const decode = (part = '') => JSON.parse(Buffer.from(part, 'base64url').toString()) as Record<string, unknown>;
  const time = (seconds: unknown, otherwise: number) => (typeof seconds === 'number' ? seconds * SECOND : otherwise);
  const [header, payload] = token.split('.');
  try {
    const [{ kid }, claims] = [decode(header), decode(payload)];
    const dated = { from: time(claims.iat, 0), until: time(claims.exp, Infinity) };
    return { keyId: typeof kid === 'string' ? kid : undefined, claims, digests: digestsOfToken(claims), dated };
  } catch {
    return { keyId: undefined, claims: {}, digests: [], dated: { from: 0, until: Infinity } };
  }
}
