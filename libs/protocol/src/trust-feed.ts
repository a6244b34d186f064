import { isDeepStrictEqual } from 'node:util';
import { certificatesToPem, parseCertificates, readCertificates, type TrustDomain } from '@keybound/spiffe';
import { DAY, formatDuration, keepRunning, MINUTE, SECOND, systemClock } from '@keybound/timing';
import type { WatchTrustResponse } from './generated/keybound/v1/trust.js';
import { IssuerError, isUnrecognisedServer } from './issuer-error.js';
import { IssuerConnection } from './issuer-connection.js';
import { USUAL_LAG_MS } from './movable-watch.js';
import { RevocationList } from './revocation-list.js';
import type { Roots } from './roots.js';
import type { FeedSnapshot } from './state/feed-file.js';
import { FeedStore } from './state/feed-store.js';
import type { StateFolder } from './state/state-folder.js';
import { decodeTrust, type Trust } from './trust.js';

export interface TrustFeedOptions {
  /** `host:port` of the issuer's gRPC listener. */
  readonly issuer: string;
  /** The roots by which to recognise the issuer at first: a PEM file, or a function that gives the latest. */
  readonly trustBundle: string | (() => Roots);
  /** Where to keep what the issuer says, for the next start. Whoever opened it closes it. */
  readonly state?: StateFolder | undefined;
  /** Told of each failed attempt. The feed keeps what it has, and tries again. */
  readonly onError: (error: unknown) => void;
  /** The age past which the revocations count as stale. */
  readonly maxFeedAgeMs?: number | undefined;
}

const LONGEST_HEARTBEAT_SECONDS = 10;
// A watch that has missed two heartbeats is given up, but not over a pause that a busy issuer could explain.
const LEAST_PATIENCE_MS = 5 * SECOND;
// How long a silent issuer can hold up a start that has a snapshot to go by.
const START_PATIENCE_MS = 2 * SECOND;

/** Follows the issuer's roots, token keys and revocations. While the issuer is away, the last ones stay in force. */
export class TrustFeed {
  readonly revocations: RevocationList;
  /** The connection that the feed is on. A workload makes its requests on it too. */
  readonly connection: IssuerConnection;
  /** False until the issuer itself has sent its roots and keys. */
  isLive = false;
  /** What `onError` was last told of the feed's connection. */
  lastFailure: unknown;
  private readonly heartbeatSeconds: number;
  private readonly store: FeedStore;
  private trust: Trust | undefined;
  private roots: Roots = [];
  private bootstrapPem = '';
  private snapshot: FeedSnapshot | undefined;
  private readonly listeners = new Set<(trust: Trust) => void>();
  private readonly closing = new AbortController();

  private constructor(private readonly options: TrustFeedOptions) {
    const { maxFeedAgeMs = Infinity } = options;
    const revocations = (this.revocations = new RevocationList(maxFeedAgeMs));
    this.heartbeatSeconds = Math.max(Math.min(Math.floor(maxFeedAgeMs / 6 / SECOND), LONGEST_HEARTBEAT_SECONDS), 1);
    this.connection = new IssuerConnection(options.issuer, this);
    this.store = new FeedStore({ ...options, revocations, readTrustBundle: () => this.readTrustBundle() });
  }

  /** Fails if the trust bundle cannot be read. It does not wait for the issuer: see {@link onChange}. */
  static async open(options: TrustFeedOptions): Promise<TrustFeed> {
    const feed = new TrustFeed(options);
    await feed.load();
    void keepRunning((progressed) => feed.watch(progressed), {
      clock: systemClock,
      signal: feed.closing.signal,
      onError: (error) => feed.fail(error),
      firstMs: 100,
      maxMs: 2000,
    });
    return feed;
  }

  /** `undefined` until the issuer has answered once, or has been found to be away and a snapshot stands in. */
  get current(): Trust | undefined {
    return this.trust;
  }

  /** The roots by which to recognise the issuer now. */
  get issuerRoots(): Roots {
    return this.roots;
  }

  /** The trust domain whose issuer this is. `undefined` as long as {@link current} is. */
  get issuerDomain(): TrustDomain | undefined {
    return this.trust?.bundle.trustDomain;
  }

  /** Calls `listener` with the roots and keys when they change, and after each break. Returns a function that unsubscribes it. */
  onChange(listener: (trust: Trust) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Resolves once there are roots and keys, which may be never. */
  firstTrust(): Promise<Trust> {
    if (this.trust) return Promise.resolve(this.trust);
    return new Promise((resolve) => {
      const unsubscribe = this.onChange((trust) => {
        unsubscribe();
        resolve(trust);
      });
    });
  }

  close(): void {
    this.closing.abort();
    this.connection.close();
  }

  private async load(): Promise<void> {
    const given = await this.readTrustBundle();
    this.bootstrapPem = certificatesToPem(given);
    ({ roots: this.roots, snapshot: this.snapshot } = await this.store.load(given));
    if (!this.snapshot) return;
    const { message, confirmedAt } = this.snapshot;
    const ageMs = Date.now() - confirmedAt;
    // Loaded at once, so that a replica which is behind cannot take them back. One dated in the future has no known age.
    this.revocations.restore({ ...message, ageMs: ageMs < -MINUTE ? DAY + SECOND : Math.max(ageMs, 0) });
    systemClock.after(START_PATIENCE_MS, () => {
      if (this.trust || !this.snapshot || this.closing.signal.aborted) return;
      this.fail(new IssuerError('unreachable', `the issuer at ${this.options.issuer} has not answered`, true));
    });
  }

  private async watch(progressed: () => void): Promise<void> {
    await this.readBootstrapBundle().catch(this.options.onError);
    const { heartbeatSeconds } = this;
    const patienceMs = Math.max(2.5 * heartbeatSeconds * SECOND, LEAST_PATIENCE_MS);
    const ending = new AbortController();
    const end = () => ending.abort();
    this.closing.signal.addEventListener('abort', end);
    let watchdog: NodeJS.Timeout | undefined;
    let offered: { readonly message: WatchTrustResponse['trust']; readonly trust: Trust } | undefined;
    let isBehind = (this.trust ?? this.snapshot) !== undefined;
    try {
      if (this.closing.signal.aborted) return;
      for await (const message of this.connection.watch({ heartbeatSeconds }, ending.signal)) {
        // Each move to another connection brings them again.
        if (message.trust && !isDeepStrictEqual(message.trust, offered?.message)) {
          offered = { message: message.trust, trust: decodeTrust(message.trust) };
        }
        // A replica that has lost its database, and knows no more than we do, must not bring back a root or a key.
        isBehind &&= message.ageMs > USUAL_LAG_MS && message.ageMs + USUAL_LAG_MS > this.revocations.ageMs;
        // Revocations first, so that nothing is ever checked with the keys alone.
        this.revocations.accept(message);
        if (offered && offered.trust !== this.trust && !isBehind) this.accept(offered.trust);
        progressed();
        watchdog ??= setTimeout(end, patienceMs).unref();
        // A replica that has lost its database is no better than a silent one, and the next may have it.
        if (message.ageMs < patienceMs) watchdog.refresh();
      }
    } catch (error) {
      if (!ending.signal.aborted) throw error;
      throw new IssuerError(
        'unavailable',
        `the issuer at ${this.options.issuer} has stopped confirming its state`,
        true,
      );
    } finally {
      clearTimeout(watchdog);
      this.closing.signal.removeEventListener('abort', end);
    }
  }

  // An issuer that answers under other roots is not away: the snapshot's roots may be the ones that it has dropped.
  private fail(error: unknown): void {
    if (isUnrecognisedServer(error)) this.snapshot = undefined;
    if (!this.trust && this.snapshot) this.announce(this.snapshot.trust);
    this.options.onError((this.lastFailure = this.withAdvice(error)));
  }

  private withAdvice(error: unknown): unknown {
    const { trustBundle } = this.options;
    if (!(error instanceof IssuerError)) return error;
    const adding = (text: string) =>
      new IssuerError(error.code, error.message + text, error.retryable, { cause: error.cause });
    if (isUnrecognisedServer(error) && typeof trustBundle === 'string') {
      return adding(` If not, replace ${trustBundle} with the issuer's current bundle.pem`);
    }
    if (!this.trust || this.isLive) return error;
    return adding(`; going by saved keys and revocations, which are ${formatDuration(this.revocations.ageMs)} old`);
  }

  private accept(trust: Trust): void {
    this.roots = trust.bundle.roots;
    this.isLive = true;
    this.snapshot = undefined;
    this.store.announce(trust);
    this.announce(trust);
  }

  private announce(trust: Trust): void {
    this.trust = trust;
    for (const listener of this.listeners) listener(trust);
  }

  // A client that was away across a root rotation knows only dead roots, and a newer file is its way back in. A file
  // that has not changed is not added again, and no file brings back a root that the issuer was seen to drop.
  private async readBootstrapBundle(): Promise<void> {
    const given = await this.readTrustBundle();
    const pem = certificatesToPem(given);
    if (pem === this.bootstrapPem) return;
    this.roots = [...given.filter((root) => !this.store.isDropped(root)), ...(this.trust?.bundle.roots ?? [])];
    this.bootstrapPem = pem;
  }

  private async readTrustBundle(): Promise<Roots> {
    const { trustBundle } = this.options;
    if (typeof trustBundle === 'string') return readCertificates(trustBundle);
    return parseCertificates(certificatesToPem(trustBundle()), 'the trust bundle');
  }
}
