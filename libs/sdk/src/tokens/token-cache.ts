import type { JsonWebKey } from 'node:crypto';
import type { IssueTokenResponse, RevocationList } from '@keybound/protocol';
import { Backoff, SECOND, sleep } from '@keybound/timing';
import { Deadline } from '../deadline.js';
import { isRetryable } from '../issuer-client.js';
import { waitAtMost } from '../wait.js';
import { ExchangedTokens } from './exchanged-tokens.js';
import type { TokenRequest } from './token-request.js';
import { TokenSlot, type Surroundings } from './token-slot.js';

export const MAX_CACHED_TOKENS = 1000;
// They travel together on one connection, so up to this many take one round trip. The issuer allows a connection 128
// requests at once, and the rest is left for the feed and for callers.
const TAKE_OVER_LANES = 100;

/** The tokens of one certificate. The next certificate gets a cache of its own, even if its key is the same. */
export class TokenCache {
  private readonly entries = new Map<string, TokenSlot>();
  private readonly exchanged: ExchangedTokens;
  private stopped = false;

  constructor(
    private readonly issue: (request: TokenRequest) => Promise<IssueTokenResponse>,
    private readonly surroundings: Surroundings,
  ) {
    this.exchanged = new ExchangedTokens(issue, surroundings);
  }

  get(request: TokenRequest): Promise<string> {
    const { onBehalfOf } = request;
    return onBehalfOf ? this.exchanged.get(request, onBehalfOf.expiresAt) : this.slotFor(request).use();
  }

  /**
   * Gets a token for each one that `previous` has in use. If the issuer is away, it keeps trying for as long as the
   * previous token would still serve callers, but not past `time`.
   */
  async takeOver(previous: TokenCache, time: number, signal: AbortSignal): Promise<void> {
    const { clock } = this.surroundings;
    const deadline = Deadline.in(clock, time - clock.now());
    for (;;) {
      // Callers go on using `previous` meanwhile, and may turn to new audiences.
      const missing = [...previous.entries.values()].filter((slot) => {
        return slot.inUse && slot.leftMs > 0 && !this.entries.has(slot.wanted.key);
      });
      if (missing.length === 0 || signal.aborted || deadline.hasPassed) return;
      const queue = missing.values();
      const lane = async () => {
        for (const slot of queue) await this.replace(slot, deadline, signal);
      };
      await Promise.all(Array.from({ length: TAKE_OVER_LANES }, lane));
    }
  }

  /** Keeps a token ready for each request, whether or not it is used. */
  pin(requests: readonly TokenRequest[]): void {
    for (const request of requests) this.slotFor(request).pin();
  }

  /** Those that a later run with this certificate could use: the workload's own, and bound to the certificate. */
  get savable(): { readonly request: TokenRequest; readonly token: string }[] {
    return [...this.entries.values()].flatMap(({ wanted: request, value: token }) =>
      token === undefined || request.dpop ? [] : { request, token },
    );
  }

  restore(request: TokenRequest, token: string): void {
    this.slotFor(request).restore(token);
  }

  /** Replaces the tokens to which policy now gives more scopes, and no others. */
  replaceOutdated(): void {
    for (const slot of this.entries.values()) slot.replaceIfOutdated();
  }

  /** Drops the tokens of keys that the issuer has withdrawn, as no service would accept them. */
  dropSignedBy(keys: readonly JsonWebKey[]): void {
    for (const slot of this.slots) {
      if (keys.some(({ kid }) => kid === slot.keyId)) slot.drop();
    }
  }

  dropRevoked(revocations: RevocationList): void {
    for (const slot of this.slots) if (revocations.hasAny(slot.digests)) slot.drop();
  }

  /** Ends background refreshes. */
  stop(): void {
    this.stopped = true;
    for (const slot of this.entries.values()) slot.stop();
  }

  private get slots(): TokenSlot[] {
    return [...this.entries.values(), ...this.exchanged.slots];
  }

  private async replace(previous: TokenSlot, deadline: Deadline, signal: AbortSignal): Promise<void> {
    const { clock, onError } = this.surroundings;
    const slot = this.slotFor(previous.wanted);
    const backoff = new Backoff({ firstMs: 100, maxMs: 2 * SECOND });
    let giveUpAt = Deadline.in(clock, Math.min(deadline.leftMs, previous.leftMs));
    while (!slot.hasToken && !giveUpAt.hasPassed && !signal.aborted) {
      const attempt = slot.fetch().catch(async (error: unknown) => {
        onError(error);
        if (isRetryable(error)) await sleep(clock, backoff.nextMs(), signal);
        else giveUpAt = Deadline.in(clock, 0);
      });
      await waitAtMost(giveUpAt, attempt);
    }
    slot.lastUsedAt = previous.lastUsedAt;
  }

  private slotFor(request: TokenRequest): TokenSlot {
    const known = this.entries.get(request.key);
    if (known) return known;
    if (this.entries.size >= MAX_CACHED_TOKENS) this.evictLeastRecentlyUsed();
    const slot = new TokenSlot(request, this.issue, this.surroundings);
    if (this.stopped) slot.stop();
    this.entries.set(request.key, slot);
    return slot;
  }

  private evictLeastRecentlyUsed(): void {
    const evictable = [...this.entries.values()].filter(({ isPinned }) => !isPinned);
    const slot = evictable.reduce((a, b) => (b.lastUsedAt < a.lastUsedAt ? b : a));
    slot.stop();
    this.entries.delete(slot.wanted.key);
  }
}
