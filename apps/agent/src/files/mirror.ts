import { stat } from 'node:fs/promises';
import type { SvidFiles } from '@keybound/pki';
import type { Generation, Rotator } from '@keybound/sdk/internal';
import { Bundle } from '@keybound/spiffe';
import { SECOND, type Cancel } from '@keybound/timing';

const RETRY_MS = SECOND;
const LOOK_MS = 5 * SECOND;

interface MirrorTarget {
  /** The files that a write leaves. */
  readonly paths: readonly string[];
  write(files: SvidFiles): Promise<void>;
  /** Runs after each write that worked. It must not reject. */
  afterWrite(): Promise<void>;
}

/** Keeps files up to date: one write at a time, always of the newest, again if it fails or a file disappears. */
export class Mirror {
  /** Why the last write failed, if it did. */
  problem: string | undefined;
  /** What the files hold, unless they are missing. */
  written: SvidFiles | undefined;
  private queue = Promise.resolve();
  private cancelTimer: Cancel | undefined;
  private closed = false;

  constructor(
    private readonly rotator: Rotator,
    private readonly target: MirrorTarget,
    private readonly onError: (error: unknown) => void,
  ) {
    rotator.onChange(() => void this.update());
  }

  /** Resolves, and never rejects, when the attempt is over. */
  update(): Promise<void> {
    return this.closed ? this.queue : (this.queue = this.queue.then(() => this.attempt()));
  }

  /** Files that are behind get a last attempt. */
  close(): Promise<void> {
    const last = this.update();
    this.closed = true;
    return last;
  }

  private async attempt(): Promise<void> {
    this.cancelTimer?.();
    if ((await Promise.all(this.target.paths.map(isMissing))).includes(true)) this.written = undefined;
    const files = filesOf(this.rotator.current);
    const isSame = files.credential === this.written?.credential && files.bundle.hasSameRootsAs(this.written.bundle);
    // A write that failed may have changed some of the files.
    if (!isSame || this.problem !== undefined) await this.write(files);
    const delayMs = this.problem === undefined ? LOOK_MS : RETRY_MS;
    if (!this.closed) this.cancelTimer = this.rotator.clock.after(delayMs, () => void this.update());
  }

  private async write(files: SvidFiles): Promise<void> {
    try {
      await this.target.write(files);
    } catch (error) {
      if (this.problem === undefined) this.onError(error);
      this.problem = (error as Error).message;
      return;
    }
    this.written = files;
    this.problem = undefined;
    await this.target.afterWrite();
  }
}

// Its own domain's roots alone: a program that reads one pool of roots would let any federated domain vouch for any ID.
export function filesOf({ credential, bundles }: Generation): SvidFiles {
  const { trustDomain } = credential.svid.id;
  return { credential, bundle: bundles.bundleFor(trustDomain) ?? new Bundle(trustDomain, []) };
}

// Not by reading it: a reload command may have given the key to another user.
function isMissing(path: string): Promise<boolean> {
  return stat(path).then(
    ({ size }) => size === 0,
    (error: unknown) => (error as NodeJS.ErrnoException).code === 'ENOENT',
  );
}
