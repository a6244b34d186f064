import { BACKDATE_MS } from '@keybound/pki';
import { digestOf, digestsOfSvid, type IssueTokenResponse, type RevocationList } from '@keybound/protocol';
import { SpiffeError, type BundleSet, type Credential } from '@keybound/spiffe';
import { Backoff, SECOND, sleep, type Cancel, type Clock } from '@keybound/timing';
import { asError } from '@keybound/verify/internal';
import { Generation } from './generation.js';
import { IdentityError } from './identity-error.js';
import type { CredentialSource } from './sources/credential-source.js';
import { TokenCache } from './tokens/token-cache.js';
import type { TokenRequest } from './tokens/token-request.js';
import type { Surroundings } from './tokens/token-slot.js';

export interface RotatorParts extends Surroundings {
  readonly source: CredentialSource;
  readonly issueToken: (credential: Credential, request: TokenRequest) => Promise<IssueTokenResponse>;
  readonly revocations: RevocationList;
  /** Tokens to have ready for every certificate. */
  readonly prefetch?: readonly TokenRequest[];
}

const SHORTEST_RETRY_MS = 250;
const LONGEST_MARGIN_MS = 30 * SECOND;

/** Holds the current generation, and replaces it whole when there is a new certificate or the roots change. */
export class Rotator {
  readonly clock: Clock;
  /** Passes on a failure that no caller is waiting to hear of. */
  readonly report: (error: unknown) => void;
  /** When the current certificate came into use, how many attempts at a new one have ever failed, and why the last did. */
  readonly renewals: { lastAt: number; failures: number; problem?: string | undefined };
  private generation: Generation;
  private rootChanges = 0;
  // Private at run time too: the source holds the join token, which logging a client or a server must not print.
  readonly #parts: RotatorParts;
  private readonly listeners = new Set<() => void>();
  private readonly closing = new AbortController();

  constructor(first: Credential, bundles: BundleSet, parts: RotatorParts) {
    this.#parts = parts;
    this.clock = parts.clock;
    this.report = parts.onError;
    this.renewals = { lastAt: this.clock.now(), failures: 0 };
    this.generation = new Generation(first, bundles, this.cacheFor(first));
    this.generation.tokens.pin(parts.prefetch ?? []);
    parts.revocations.onChange(() => this.heedRevocations());
    this.heedRevocations();
    void this.follow(this.closing.signal);
  }

  get current(): Generation {
    return this.generation;
  }

  get closed(): boolean {
    return this.closing.signal.aborted;
  }

  /** Why no call can be made now, if none can. */
  get fault(): IdentityError | undefined {
    if (this.closed) return new IdentityError('closed', 'the identity has been closed');
    const { id, notAfter } = this.generation.credential.svid;
    if (this.isRevoked) return new IdentityError('revoked', `${id} or its certificate has been revoked`);
    if (this.clock.now() < notAfter) return undefined;
    const when = new Date(notAfter).toISOString();
    return new IdentityError('expired', `the certificate of ${id} expired at ${when} and has not been renewed`);
  }

  /** Whether the clock has been set back to before the certificate's start. Its peers' will then look early too. */
  get isEarly(): boolean {
    return this.clock.now() < this.generation.credential.svid.notBefore;
  }

  /** False once the certificate is revoked, or the issuer has dropped its root as compromised. */
  get isVouchedFor(): boolean {
    if (this.isRevoked) return false;
    const {
      credential: { svid },
      bundles,
    } = this.generation;
    try {
      svid.verify(bundles, svid.notAfter - 1);
      return true;
    } catch (error) {
      return !(error instanceof SpiffeError && error.code === 'untrusted');
    }
  }

  /** Calls `listener` after each swap, and on closing. */
  onChange(listener: () => void): Cancel {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  trust(bundles: BundleSet): void {
    const { credential, tokens } = this.generation;
    if (bundles.hasSameRootsAs(this.generation.bundles)) return;
    this.rootChanges++;
    this.swap(new Generation(credential, bundles, tokens));
    this.renewUnlessVouchedFor();
  }

  close(): void {
    this.closing.abort();
    this.generation.tokens.stop();
    this.notify();
  }

  private async follow(signal: AbortSignal): Promise<void> {
    const backoff = new Backoff({ firstMs: SHORTEST_RETRY_MS, maxMs: 10 * SECOND });
    let { rootChanges } = this;
    while (!signal.aborted) {
      try {
        await this.rotateTo(await this.#parts.source.next(this.generation.credential, signal), signal);
        // The root may have been dropped while this certificate was on its way. Without news of the roots, though, the
        // certificate is merely ahead of the feed, and asking again would bring another like it.
        if (this.rootChanges !== rootChanges) this.renewUnlessVouchedFor();
        rootChanges = this.rootChanges;
        this.heedRevocations();
        this.renewals.problem = undefined;
        backoff.reset();
      } catch (error) {
        if (this.closed) return;
        this.renewals.failures++;
        this.renewals.problem = asError(error).message;
        this.report(error);
        // However long the outage has been, several more attempts fit into what is left of the certificate.
        // By a clock that has leapt ahead nothing is left, and the wait must still not outlast what truly is.
        const { notBefore, notAfter } = this.generation.credential.svid;
        const left = notAfter - this.clock.now();
        const longest = Math.max((left > 0 ? left : notAfter - notBefore - BACKDATE_MS) / 4, SHORTEST_RETRY_MS);
        await sleep(this.clock, Math.min(backoff.nextMs(), longest), signal);
      }
    }
  }

  private async rotateTo(credential: Credential, signal: AbortSignal): Promise<void> {
    const previous = this.generation;
    const { id } = previous.credential.svid;
    if (!credential.svid.id.equals(id)) {
      throw new IdentityError('id_changed', `the new certificate is for ${credential.svid.id}, not ${id}; ignoring it`);
    }
    let next = new Generation(credential, previous.bundles, this.cacheFor(credential));
    // Should the issuer go away now, the old certificate has tokens and the new one none. So the swap waits for them,
    // leaving the last calls on the old certificate time to arrive before it expires.
    const margin = Math.min((previous.expiresAt - this.clock.now()) / 3, LONGEST_MARGIN_MS);
    if (this.isVouchedFor) await next.tokens.takeOver(previous.tokens, previous.expiresAt - margin, signal);
    if (this.generation !== previous) next = new Generation(credential, this.generation.bundles, next.tokens);
    (signal.aborted ? next : previous).tokens.stop();
    next.tokens.pin(this.#parts.prefetch ?? []);
    this.renewals.lastAt = this.clock.now();
    this.swap(next);
  }

  private renewUnlessVouchedFor(): void {
    if (!this.isVouchedFor) this.#parts.source.hasten?.();
  }

  private get isRevoked(): boolean {
    const { source, revocations } = this.#parts;
    return source.isWithdrawn === true || revocations.hasAny(digestsOfSvid(this.generation.credential.svid));
  }

  private heedRevocations(): void {
    const { revocations, source } = this.#parts;
    const { credential, tokens } = this.generation;
    tokens.dropRevoked(revocations);
    // Not for a ban on the ID, which would cover the next certificate too.
    if (revocations.hasAny([digestOf.serial(credential.svid.serial)])) source.hasten?.();
  }

  private swap(next: Generation): void {
    if (this.closed) return;
    this.generation = next;
    this.notify();
  }

  private notify(): void {
    for (const listener of [...this.listeners]) {
      try {
        listener();
      } catch (error) {
        this.report(error);
      }
    }
  }

  private cacheFor(credential: Credential): TokenCache {
    return new TokenCache((request) => this.#parts.issueToken(credential, request), this.#parts);
  }
}
