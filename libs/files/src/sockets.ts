import { once } from 'node:events';
import { lstat, rm } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { FileError, fileFailure, systemCodeOf } from './file-error.js';

/** What fits in `sun_path` on every system. A longer path would be cut short without a word. */
export const MAX_SOCKET_PATH_BYTES = 103;
export const LOCK_FILE = 'lock';

/**
 * Keeps other processes out of a folder, and resolves to the way to let go, or to `undefined` if another has it. Node has
 * no file locks. A socket serves as one, since it stops answering however its process ends.
 */
export async function lockFolder(folder: string): Promise<(() => void) | undefined> {
  // Node would take a name of digits for a port, so the path always has a slash.
  const path = join(folder, LOCK_FILE).replace(/^(?!.*\/)/, './');
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    const most = MAX_SOCKET_PATH_BYTES - LOCK_FILE.length - 1;
    throw new FileError('inaccessible', `cannot lock ${folder}: its path can have at most ${most} bytes`);
  }
  const lock = createServer((connection) => connection.destroy()).unref();
  try {
    await removeDeadSocket(path);
    // Exclusive, or the workers of a cluster would share it.
    await once(lock.listen({ path, exclusive: true }), 'listening');
    return () => void lock.close();
  } catch (cause) {
    if (systemCodeOf(cause) === 'EADDRINUSE') return undefined;
    throw fileFailure('write', path, cause);
  }
}

/** A process that is killed leaves its socket behind. A live socket, or any other file, is not ours to remove. */
export async function removeDeadSocket(path: string): Promise<void> {
  const stats = await lstat(path).catch(() => undefined);
  if (!stats?.isSocket()) return;
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
  } catch (error) {
    if (systemCodeOf(error) === 'ECONNREFUSED') await rm(path, { force: true });
  } finally {
    probe.destroy();
  }
}
