import { randomUUID } from 'node:crypto';
import { link, lstat, mkdir, open, readdir, rename, rm } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { fileFailure, systemCodeOf } from './file-error.js';

interface NewFile {
  readonly path: string;
  readonly contents: string;
  readonly mode?: number | undefined;
}

const TEMPORARY = /\.[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\.tmp$/;
// Far longer than any write takes, so that another writer's file is left alone.
const ABANDONED_MS = 10 * 60_000;
// A folder that can be written but not read, and file systems that cannot flush one.
const CANNOT_SYNC_FOLDER = ['EACCES', 'EINVAL', 'ENOTSUP'];

/** Writes a file so that a reader, or a crash, sees all of the old contents or all of the new. */
export function replaceFile(path: string, contents: string, mode?: number): Promise<void> {
  return replaceFiles([{ path, contents, mode }]);
}

/** Replaces each in turn, but only once all are on the disk, so that a full one leaves the old files together. */
export function replaceFiles(files: readonly NewFile[]): Promise<void> {
  return publish(files, rename);
}

/** Like {@link replaceFile}, but a file that already exists is kept. Of several racing writers, one wins. */
export async function createFileOnce(path: string, contents: string, mode: number): Promise<void> {
  // Then it needs no room, which a full disk would not have.
  if (await lstat(path).catch(() => undefined)) return;
  await publish([{ path, contents, mode }], (from, to) =>
    link(from, to).catch((error: unknown) => {
      if (systemCodeOf(error) !== 'EEXIST') throw error;
    }),
  );
}

/** Creates a folder and its parents, unless it exists. */
export async function createFolder(path: string, mode = 0o755): Promise<void> {
  try {
    const first = await mkdir(path, { recursive: true, mode });
    if (first === undefined) return;
    // Otherwise a power cut could take the new folder away, with files in it that were flushed.
    const existing = dirname(resolve(first));
    for (let made = resolve(path); made.length > existing.length; made = dirname(made)) await syncFolderOf(made);
  } catch (cause) {
    throw fileFailure('write', path, cause);
  }
}

/** A name under which to write what will become `path`. */
export function temporaryFor(path: string): string {
  return `${path}.${randomUUID()}.tmp`;
}

/** Makes the name of `path` durable, as flushing the file does for its contents. */
export async function syncFolderOf(path: string): Promise<void> {
  try {
    const folder = await open(dirname(path), 'r');
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    if (!CANNOT_SYNC_FOLDER.includes(systemCodeOf(error))) throw error;
  }
}

async function publish(files: readonly NewFile[], move: (from: string, to: string) => Promise<void>): Promise<void> {
  const staged = files.map((file) => ({ ...file, temporary: temporaryFor(file.path) }));
  const forEach = async (step: (file: (typeof staged)[number]) => Promise<void>) => {
    for (const file of staged) {
      await step(file).catch((cause: unknown) => Promise.reject(fileFailure('write', file.path, cause)));
    }
  };
  try {
    await forEach(({ path }) => removeAbandoned(path).catch(() => undefined));
    await forEach(({ temporary, contents, mode = 0o644 }) => writeDurably(temporary, contents, mode));
    await forEach(({ temporary, path }) => move(temporary, path));
    await forEach(({ path }) => syncFolderOf(path));
  } finally {
    await forEach(({ temporary }) => rm(temporary, { force: true }).catch(() => undefined));
  }
}

// A writer that was killed leaves its temporary file, which takes room and may hold a key.
async function removeAbandoned(path: string): Promise<void> {
  const names = (await readdir(dirname(path))).filter((name) => TEMPORARY.test(name));
  for (const name of names.filter((each) => each.replace(TEMPORARY, '') === basename(path))) {
    const file = join(dirname(path), name);
    if (Date.now() - (await lstat(file)).mtimeMs > ABANDONED_MS) await rm(file);
  }
}

async function writeDurably(path: string, contents: string, mode: number): Promise<void> {
  const file = await open(path, 'wx', mode);
  try {
    await file.writeFile(contents);
    await file.sync();
  } finally {
    await file.close();
  }
}
