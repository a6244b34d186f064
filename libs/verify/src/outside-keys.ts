import { describeFailure, discoverKeys } from '@keybound/protocol/discovery';
import { parseCertificates, trustAnchorsToPem } from '@keybound/spiffe';
import { HOUR, MINUTE, SECOND, type Cancel, type Clock } from '@keybound/timing';
import type { JwsAlgorithm } from './algorithms.js';
import { importKeys, type TokenKey } from './key-set.js';
import { Outage } from './outage.js';
import type { OutsideIssuer } from './outside-issuers.js';
import { MAX_KEY_WAITERS, unknownKey } from './token-keys.js';
import { VerificationError } from './verification-error.js';

export interface OutsideKeysParts {
  readonly clock: Clock;
  /** Called when a key may have been withdrawn. */
  readonly onChange: () => void;
  /** Told of each failed fetch. Without it, each outage gives one process warning. */
  readonly onError: ((error: Error) => void) | undefined;
}

export const OUTSIDE_ALGORITHMS: readonly JwsAlgorithm[] = ['ES256', 'PS256', 'RS256', 'EdDSA', 'Ed25519'];

const REFRESH_MS = 5 * MINUTE;
// Anyone can send a token with an unknown key, and so this is all that limits our requests.
const COOLDOWN_MS = 5 * SECOND;
// Whoever can block the fetch must not be able to keep a withdrawn key alive for ever.
const MAX_AGE_MS = HOUR;
const MAX_KEYS = 100;

/** The keys that one outside issuer publishes. A key is the same object for as long as it stays in the set. */
export class OutsideKeys {
  /** Why the last fetch failed, if it did. */
  failure: Error | undefined;
  private keys: readonly TokenKey[] = [];
  private confirmedAt = -Infinity;
  private nextAttemptAt = -Infinity;
  private readonly outage: Outage;
  private pending: Promise<void> | undefined;
  private waiters = 0;
  private cancelTimer: Cancel | undefined;
  private readonly closing = new AbortController();

  /** Nothing is fetched until the first token that names this issuer. */
  constructor(
    private readonly issuer: OutsideIssuer & { readonly audience: string },
    private readonly parts: OutsideKeysParts,
  ) {
    this.outage = new Outage(parts.onError);
  }

  has(key: TokenKey): boolean {
    return this.keys.includes(key);
  }

  /** RFC 7517 section 4.5 lets keys of different types share a `kid`. */
  async find(id: string, algorithm: JwsAlgorithm): Promise<TokenKey> {
    const known = () => this.keys.find((key) => key.id === id && key.algorithms.includes(algorithm));
    const mayAsk = this.parts.clock.monotonic() >= this.nextAttemptAt;
    if (!known() && mayAsk && this.waiters < MAX_KEY_WAITERS) {
      this.waiters++;
      await this.refresh().finally(() => this.waiters--);
    }
    const key = known();
    if (key) return key;
    if (!this.failure && !this.pending) throw unknownKey();
    throw new VerificationError(
      'unavailable',
      "this service cannot get the keys of the token's issuer; try again shortly",
    );
  }

  close(): void {
    this.closing.abort();
    this.cancelTimer?.();
  }

  private refresh(): Promise<void> {
    return (this.pending ??= this.fetch().finally(() => (this.pending = undefined)));
  }

  private async fetch(): Promise<void> {
    const { clock, onChange } = this.parts;
    const { issuerUrl, audience, caCertificates } = this.issuer;
    const check = caCertificates ? { ca: trustAnchorsToPem(parseCertificates(caCertificates, 'caCertificates')) } : {};
    let failure: Error | undefined;
    try {
      const jwks = await discoverKeys(issuerUrl, check, this.closing.signal);
      if (jwks.length > MAX_KEYS) throw new Error(`it publishes more than ${MAX_KEYS} keys`);
      this.keys = importKeys(jwks, this.keys, { issuerUrl, audience });
      this.confirmedAt = clock.monotonic();
    } catch (cause) {
      failure = new Error(`cannot fetch the keys of ${issuerUrl}: ${describeFailure(cause)}`, { cause });
      if (clock.monotonic() - this.confirmedAt >= MAX_AGE_MS) this.keys = [];
    }
    if (this.closing.signal.aborted) return;
    this.failure = failure;
    this.nextAttemptAt = clock.monotonic() + COOLDOWN_MS;
    this.cancelTimer?.();
    this.cancelTimer = clock.after(REFRESH_MS, () => void this.refresh());
    onChange();
    if (failure) this.outage.report(failure);
    else this.outage.end();
  }
}
