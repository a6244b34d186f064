import type { Deadline } from './deadline.js';

/** Waits for `work` to succeed or fail, but not past `deadline`. It never rejects, and leaves no timer behind. */
export function waitAtMost(deadline: Deadline, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const cancel = deadline.onPass(resolve);
    const finish = () => {
      cancel();
      resolve();
    };
    work.then(finish, finish);
  });
}

/** Settles as `work` does, or rejects as soon as `signal` aborts. The work itself goes on: others may share it. */
export function unlessAborted<T>(signal: AbortSignal, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason as Error);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
