import { watch, type FSWatcher } from 'node:fs';
import { readSvidDirectory } from '@keybound/pki';
import { SpiffeError, type BundleSource, type Credential } from '@keybound/spiffe';
import { SECOND, sleep, type Clock } from '@keybound/timing';
import { asError } from '@keybound/verify/internal';
import type { CredentialSource } from './credential-source.js';

const POLL_MS = SECOND;
// Writing three files raises many events; so does any busy neighbour in the same folder.
const SHORTEST_GAP_MS = 25;
/** Files that are wrong for less than this were caught in the middle of an update. */
const SETTLE_MS = SECOND;

/** Follows the files in a folder that another program writes, such as a mounted Secret or pod certificate. */
export class DirectorySource implements CredentialSource {
  private reported: string | undefined;

  /** @param issuerBundles The roots that the issuer has announced, which are the ones that peers go by. */
  constructor(
    private readonly directory: string,
    private readonly clock: Clock,
    private readonly issuerBundles?: () => BundleSource | undefined,
  ) {}

  async next(current: Credential | undefined, signal: AbortSignal): Promise<Credential> {
    let failingSince: number | undefined;
    for (;;) {
      signal.throwIfAborted();
      const wake = new AbortController();
      const stopWatching = this.watch(signal, () => wake.abort());
      try {
        const found = await this.read().catch(asError);
        if (found instanceof Error) {
          failingSince ??= this.clock.monotonic();
          if (this.clock.monotonic() - failingSince >= SETTLE_MS) this.reportOnce(found);
        } else {
          failingSince = this.reported = undefined;
          if (found.svid.thumbprint !== current?.svid.thumbprint) return found;
        }
        await sleep(this.clock, POLL_MS, wake.signal);
      } finally {
        stopWatching();
      }
      await sleep(this.clock, SHORTEST_GAP_MS, signal);
    }
  }

  private async read(): Promise<Credential> {
    const { credential, bundle } = await readSvidDirectory(this.directory);
    try {
      credential.svid.verify(bundle, this.clock.now());
    } catch (cause) {
      if (!(cause instanceof SpiffeError && cause.code === 'expired')) throw cause;
      const advice = `check what should renew ${this.directory}, or write a new SVID there with "keybound svid mint"`;
      throw new SpiffeError('expired', `${cause.message}; ${advice}`, { cause });
    }
    // Files from another issuer agree with each other, and would replace a working certificate with one nobody accepts.
    const announced = this.issuerBundles?.();
    if (announced) credential.svid.verify(announced, this.clock.now());
    return credential;
  }

  private reportOnce(error: Error): void {
    if (error.message === this.reported) return;
    this.reported = error.message;
    throw error;
  }

  // A watch follows an inode, which a swap replaces, so each read gets a new one. It only hastens the next poll:
  // some file systems have no events, and a machine can run out of watches.
  private watch(signal: AbortSignal, wake: () => void): () => void {
    let watcher: FSWatcher | undefined;
    try {
      watcher = watch(this.directory, { persistent: false }, wake).on('error', wake);
    } catch {
      watcher = undefined;
    }
    signal.addEventListener('abort', wake);
    return () => {
      signal.removeEventListener('abort', wake);
      watcher?.close();
    };
  }
}
