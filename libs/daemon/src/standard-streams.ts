import { constants, fstatSync, openSync, writeSync } from 'node:fs';
import { isatty } from 'node:tty';

/** Writes as much as there is room for, and returns how many bytes that was. It throws the system's other errors. */
export type WriteSome = (bytes: Uint8Array) => number;

const DESCRIPTORS = { stdout: 1, stderr: 2 };

/**
 * A standard stream that never waits for its reader. A blocking write would stop the probes and the signal handlers,
 * and one on another thread would hold up `process.exit`.
 */
export function withoutBlocking(name: keyof typeof DESCRIPTORS): WriteSome {
  let fd: number | undefined;
  return (bytes) => {
    try {
      return writeSync((fd ??= openWithoutBlocking(name)), bytes);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return 0;
      throw error;
    }
  };
}

function openWithoutBlocking(name: keyof typeof DESCRIPTORS): number {
  const fd = DESCRIPTORS[name];
  // With `bigint`: after a plain stat of a pipe or a socket, Node's realpath follows no link, and a module loads twice.
  if (fstatSync(fd, { bigint: true }).isFIFO() || isatty(fd)) {
    try {
      // Opened anew it has flags of its own, which no other process that shares the pipe or terminal can change.
      return openSync(`/proc/self/fd/${fd}`, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
    } catch {
      // This is not Linux, or the stream belongs to another user.
    }
  }
  // Node makes a pipe or a socket non-blocking when its stream is first asked for.
  return process[name].fd;
}

const stderr = withoutBlocking('stderr');

/** What standard error cannot take at once is lost, since there is nowhere left to report that. */
export function writeToStderr(output: string | Uint8Array): void {
  try {
    stderr(typeof output === 'string' ? Buffer.from(output) : output);
  } catch {
    // As above.
  }
}
