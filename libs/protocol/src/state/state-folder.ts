import type { Stats } from 'node:fs';
import { rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { FileError, lockFolder, prepareFolder, readText, replaceFiles } from '@keybound/files';
import { SECOND, systemClock, type Cancel } from '@keybound/timing';

export interface StateFile {
  readonly name: string;
  readonly contents: string;
  /** Changes whenever the earlier contents would do harm. If the new ones cannot be written, the file is then removed. */
  readonly edition?: string | undefined;
}

/** Gives some of the folder's files as they should be now. They are replaced together. */
export type StateSource = () => readonly StateFile[] | Promise<readonly StateFile[]>;

/** Above the largest message that the feed can bring, in base64. */
export const MAX_STATE_FILE_BYTES = 96 * 1024 * 1024;
const RETRY_MS = SECOND;
const LOOK_MS = 5 * SECOND;
// Time for a process that has just closed the folder to finish its last write.
const LOCK_ATTEMPTS = 10;
const LOCK_PAUSE_MS = 100;

/** What lets a process start without the issuer. One process at a time has the folder, and only its user can read it. */
export class StateFolder {
  /** Why the last write failed, if it did. */
  problem: string | undefined;
  private readonly sources: StateSource[] = [];
  // Private at run time too: it holds a key and tokens.
  readonly #written = new Map<string, StateFile>();
  private queue = Promise.resolve();
  private isQueued = false;
  private cancelTimer: Cancel | undefined;
  private closing: Promise<void> | undefined;

  private constructor(
    readonly path: string,
    private readonly unlock: () => void,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** @param onError Told once each time that writes begin to fail. They are tried again until they work. */
  static async open(path: string, onError: (error: unknown) => void): Promise<StateFolder> {
    await prepareFolder(path, 0o700);
    await requireOwn(path);
    for (let attempt = 1; attempt <= LOCK_ATTEMPTS; attempt++) {
      const unlock = await lockFolder(path);
      if (unlock) return new StateFolder(path, unlock, onError);
      await new Promise((resolve) => setTimeout(resolve, LOCK_PAUSE_MS));
    }
    throw new FileError('inaccessible', `the state folder ${path} is in use; each identity and verifier needs its own`);
  }

  /** `undefined` if there is no such file. */
  async read(name: string): Promise<string | undefined> {
    const path = join(this.path, name);
    const stats = await stat(path).catch(() => undefined);
    if (!stats) return undefined;
    if (!isOwn(stats)) throw new FileError('inaccessible', `${path} is another user's, or others can write to it`);
    return readText(path, MAX_STATE_FILE_BYTES);
  }

  /** Notes what an earlier run has written. */
  found(file: StateFile): void {
    this.#written.set(file.name, file);
  }

  keep(source: StateSource): void {
    this.sources.push(source);
  }

  /** Writes what has changed or gone missing. It resolves, and never rejects, when the attempt is over. */
  readonly update = (): Promise<void> => {
    if (this.isQueued || this.closing) return this.queue;
    this.isQueued = true;
    return (this.queue = this.queue.then(() => this.attempt()));
  };

  /** Files that are behind get a last attempt, and then the folder is free. */
  close(): Promise<void> {
    return (this.closing ??= this.update().then(this.unlock));
  }

  private async attempt(): Promise<void> {
    this.isQueued = false;
    this.cancelTimer?.();
    let failure: Error | undefined;
    for (const source of this.sources) await this.save(source).catch((error: unknown) => (failure ??= error as Error));
    if (failure && this.problem === undefined) {
      const message = `the state folder is behind, so a restart may need the issuer or a join token: ${failure.message}`;
      this.onError(new FileError('inaccessible', message, { cause: failure }));
    }
    this.problem = failure?.message;
    if (!this.closing) this.cancelTimer = systemClock.after(failure ? RETRY_MS : LOOK_MS, () => void this.update());
  }

  private async save(source: StateSource): Promise<void> {
    const due: (StateFile & { path: string; mode: number })[] = [];
    for (const file of await source()) {
      const path = join(this.path, file.name);
      const isWritten = this.#written.get(file.name)?.contents === file.contents && (await isPresent(path));
      if (!isWritten) due.push({ ...file, path, mode: 0o600 });
    }
    try {
      await replaceFiles(due);
    } catch (error) {
      // Removing a file works on a full disk.
      for (const { name, path, edition } of due) {
        if (edition !== undefined && edition !== this.#written.get(name)?.edition) await rm(path, { force: true });
      }
      throw error;
    }
    for (const file of due) this.#written.set(file.name, file);
  }
}

function isPresent(path: string): Promise<boolean> {
  return stat(path).then(
    ({ size }) => size > 0,
    () => false,
  );
}

async function requireOwn(folder: string): Promise<void> {
  if (isOwn(await stat(folder))) return;
  const advice = "make it this user's own, with mode 0700, or name a new folder inside it";
  throw new FileError(
    'inaccessible',
    `the state folder ${folder} is another user's, or others can write to it; ${advice}`,
  );
}

// The saved roots and keys are believed, so whoever can write them could stand in for the issuer.
function isOwn({ uid, mode }: Stats): boolean {
  return uid === process.getuid?.() && (mode & 0o022) === 0;
}
