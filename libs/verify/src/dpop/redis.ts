import { once } from 'node:events';
import { isIP } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { SECOND } from '@keybound/timing';
import { Redis } from 'ioredis';
import type { ReplayStore } from './replay-store.js';

const KEY_PREFIX = 'keybound:dpop:';
const TIMEOUT_MS = 2 * SECOND;
// With the default options a record lasts 70 seconds, and 10 more if its proof is dated ahead.
const USUAL_LIFETIME_MS = 70 * SECOND;
const LEAD_MS = 10 * SECOND;

/** A replay store that replicas share. It needs the `ioredis` package. */
export class RedisReplayStore implements ReplayStore {
  // Private to the language, so that logging the store cannot show the password.
  readonly #redis: Redis;
  readonly #database: number;
  #lastError = 'not connected yet';
  /** Settles once this connection is on the right database of a Redis that keeps its keys. */
  #isFit: Promise<void> | undefined;
  #nextInspection: Promise<void> | undefined;
  #evictedKeys = Infinity;
  /** When that count was last seen to have risen, on the monotonic clock. */
  #evictedAt = -Infinity;
  #longestLifetime = USUAL_LIFETIME_MS;

  private constructor(url: URL) {
    // ioredis would carry on in database 0 if it were refused the one in the URL.
    this.#database = Number(url.pathname.slice(1));
    url.pathname = '';
    const isAddress = url.hostname.startsWith('[') || isIP(url.hostname) !== 0;
    this.#redis = new Redis(url.href, {
      // Hosted services route by the name in the handshake, which Node sends only if it is told to.
      ...(url.protocol === 'rediss:' && !isAddress && { tls: { servername: url.hostname } }),
      // A request is refused at once while Redis is away, and no command is held back or sent twice.
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
      connectTimeout: TIMEOUT_MS,
      commandTimeout: TIMEOUT_MS,
      socketTimeout: 2 * TIMEOUT_MS,
      retryStrategy: (attempt) => Math.min(attempt * 100, SECOND),
      // After a failover, the same name leads to the new primary.
      reconnectOnError: ({ message }) => message.startsWith('READONLY'),
    });
    this.#redis.on('error', ({ message }: Error) => (this.#lastError = message));
    this.#redis.on('ready', () => (this.#lastError = 'the connection has closed'));
    this.#redis.on('close', () => (this.#isFit = undefined));
  }

  /**
   * Resolves after the first attempt to connect, even a failed one, so that a service can start while Redis is down.
   *
   * @param url `redis://[user:password@]host[:port][/database]`, or `rediss://` for TLS.
   */
  static async connect(url: string): Promise<RedisReplayStore> {
    if (!/^rediss?:\/\/[^/?#]+(\/\d*)?$/.test(url) || !URL.canParse(url)) {
      throw new TypeError('the Redis URL must be redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS');
    }
    const store = new RedisReplayStore(new URL(url));
    await once(store.#redis, 'ready', { signal: AbortSignal.timeout(2 * TIMEOUT_MS) })
      .then(() => store.#prepare())
      .catch(() => undefined);
    return store;
  }

  /** See {@link ReplayStore.add}. It rejects while Redis is away, or may evict keys, or may have evicted this one. */
  async add(id: string, expiresAt: number): Promise<boolean> {
    if (this.#redis.status !== 'ready') throw new Error(`Redis cannot be reached: ${this.#lastError}`);
    await this.#prepare();
    // A lifetime and not a time, so that Redis's clock plays no part.
    const lifetime = Math.max(Math.ceil(expiresAt - Date.now()), 1);
    const endsAt = performance.now() + lifetime;
    this.#longestLifetime = Math.max(this.#longestLifetime, lifetime);
    const [answer] = await Promise.all([this.#redis.set(KEY_PREFIX + id, '', 'PX', lifetime, 'NX'), this.#inspect()]);
    if (answer !== 'OK') return false;
    if (endsAt > this.#evictedAt + this.#longestLifetime + LEAD_MS) return true;
    throw new Error('Redis has evicted keys, and may have forgotten this proof; later proofs will be accepted');
  }

  /** Disconnects. Closing a verifier does not close its store. */
  close(): void {
    this.#redis.disconnect();
  }

  #prepare(): Promise<void> {
    return (this.#isFit ??= this.#select().then(() => this.#inspect()));
  }

  async #select(): Promise<void> {
    if (this.#database === 0) return;
    await this.#redis.select(this.#database).catch((cause: unknown) => {
      this.#isFit = undefined;
      const reason = cause instanceof Error ? cause.message : 'unknown error';
      throw new Error(`Redis refused SELECT ${this.#database} (${reason}); allow it, or give no database number`);
    });
  }

  /** Asks after every command that has been sent, since the policy can change at any time. Callers share one INFO. */
  #inspect(): Promise<void> {
    return (this.#nextInspection ??= setImmediate().then(async () => {
      this.#nextInspection = undefined;
      try {
        this.#requireNoEviction(
          (await Promise.all([this.#redis.info('memory'), this.#redis.info('stats')])).join('\n'),
        );
      } catch (error) {
        this.#isFit = undefined;
        throw error;
      }
    }));
  }

  #requireNoEviction(info: string): void {
    // The count tells of a policy that was changed and put back between two proofs.
    const evictedKeys = Number(/^evicted_keys:(\d+)/m.exec(info)?.[1] ?? 0);
    if (evictedKeys > this.#evictedKeys) this.#evictedAt = performance.now();
    this.#evictedKeys = evictedKeys;
    // Under any other policy, a full Redis makes room by forgetting proofs that could still be accepted.
    if (/^(?:maxmemory:0|maxmemory_policy:noeviction)\r?$/m.test(info)) return;
    throw new Error('Redis may evict keys; set its maxmemory-policy to noeviction');
  }
}
