import { lstat } from 'node:fs/promises';
import type { Server } from 'node:net';
import { listenOnSocket, StartError } from '@keybound/daemon/core';

/** Listens on `path`. If a process already does, the error says that an agent is running there. */
export async function claimSocket(server: Server, path: string, mode: number, flag: string) {
  await listenOnSocket(server, path, flag, mode).catch(async (error: unknown) => {
    const { code } = (error as Error).cause as NodeJS.ErrnoException;
    // A socket that nobody serves has been removed by now.
    if (code !== 'EADDRINUSE' || !(await lstat(path).catch(() => undefined))?.isSocket()) throw error;
    throw new StartError(`an agent is already running on ${path}; stop it, or give this one another ${flag}`, {
      cause: error,
    });
  });
}
