import { once } from 'node:events';
import type { Server } from 'node:net';
import { resolve } from 'node:path';
import { removeDeadSocket } from '@keybound/files';
import { StartError } from './service.js';

/** Listens on a socket that, by default, only its user and group can open. `flag` is the setting that chose it. */
export async function listenOnSocket(server: Server, path: string, flag: string, mode = 0o660): Promise<void> {
  // Node would take a name of digits for a port.
  const file = path.includes('/') ? path : `./${path}`;
  try {
    await removeDeadSocket(file);
    // A chmod afterwards would leave a moment in which another user could connect. The socket is bound synchronously.
    const umask = process.umask(0o777 & ~mode);
    try {
      server.listen({ path: file });
    } finally {
      process.umask(umask);
    }
    await once(server, 'listening');
  } catch (cause) {
    const { code = 'unknown error' } = cause as NodeJS.ErrnoException;
    const problem = code === 'EADDRINUSE' ? 'the path is in use' : `its folder is missing or not writable (${code})`;
    throw new StartError(`cannot listen on ${resolve(path)}: ${problem}; choose another with ${flag}`, { cause });
  }
}
