import { formatDuration, SECOND, type Cancel, type Clock } from '@keybound/timing';
import type { WriteSome } from './standard-streams.js';

/** How long a line can wait for the reader before the log counts as stuck. Clients wait twice as long for an answer. */
export const LOG_PATIENCE_MS = 5 * SECOND;
/** What is queued of ordinary lines each time that the log is stuck. It is not topped up, so a slow reader catches up. */
export const ORDINARY_BYTES = 1024 * 1024;
const BATCH_LENGTH = 64 * 1024;
const LONGEST_RETRY_MS = 50;

const NOT_READ = `standard output has not been read for ${formatDuration(LOG_PATIENCE_MS)}; check the log collector`;
const READER_GONE = 'the reader of standard output has gone; restart this process with one';
const CAUSES: Partial<Record<string, string>> = {
  EPIPE: READER_GONE,
  ECONNRESET: READER_GONE,
  ENOSPC: 'the disk that holds standard output is full; free some space',
  EDQUOT: 'the quota of the disk that holds standard output is used up; free some space',
};

interface Batch {
  bytes: Buffer;
  readonly since: number;
  /** Told whether the batch was written in time. */
  readonly waiters: ((isWritten: boolean) => void)[];
}

interface Parts {
  readonly writeSome: WriteSome;
  readonly clock: Clock;
  readonly onStuck: (problem: string) => void;
  readonly onRecovered: (droppedLines: number) => void;
}

/** Writes lines in order, and never blocks. Those that the reader is not ready for wait in memory, within limits. */
export class LogOutput {
  /** Why lines are not getting out, and the next step. It stays until the last that waited has been written. */
  problem: string | undefined;
  backlogBytes = 0;
  private pending = '';
  private readonly backlog: Batch[] = [];
  private isKeeping = false;
  private ordinaryBytes = 0;
  private droppedLines = 0;
  private retryMs = 1;
  private cancelRetry: Cancel | undefined;

  constructor(private readonly parts: Parts) {}

  /** Lines that come together share one write. It is a microtask, and so precedes whatever awaits the code that logged. */
  write(line: string): void {
    if (this.problem !== undefined && !this.isKeeping) {
      this.ordinaryBytes += Buffer.byteLength(line);
      if (this.ordinaryBytes > ORDINARY_BYTES) {
        this.droppedLines++;
        return;
      }
    }
    if (this.pending === '') queueMicrotask(() => this.flush());
    this.pending += line;
    if (this.pending.length >= BATCH_LENGTH) this.flush();
  }

  /** What `log` writes is never dropped, so the caller has to bound it. */
  keep(log: () => void): void {
    this.isKeeping = true;
    try {
      log();
    } finally {
      this.isKeeping = false;
    }
  }

  /** Whether every line so far has been handed to the system. It is false at the latest when the log becomes stuck. */
  written(): boolean | Promise<boolean> {
    this.flush();
    if (this.problem !== undefined) return false;
    const last = this.backlog.at(-1);
    return last ? new Promise((resolve) => last.waiters.push(resolve)) : true;
  }

  /** For a process that is ending. It calls `pause` between attempts until the log is stuck, and returns what is left. */
  finish(pause: () => void): Buffer[] {
    this.flush();
    this.drain();
    while (this.backlog.length > 0 && this.problem === undefined) {
      pause();
      this.drain();
    }
    return this.backlog.map(({ bytes }) => bytes);
  }

  private flush(): void {
    if (this.pending === '') return;
    // A small Buffer is a slice of a shared one, all of which it would keep in memory for as long as the log is stuck.
    const bytes =
      this.problem === undefined
        ? Buffer.from(this.pending)
        : Buffer.from(new TextEncoder().encode(this.pending).buffer);
    this.pending = '';
    this.backlog.push({ bytes, since: this.parts.clock.monotonic(), waiters: [] });
    this.backlogBytes += bytes.length;
    // Once it is stuck the timer tries, and a flood of refusals costs no failed write each.
    if (this.problem === undefined) this.drain();
  }

  private drain(): void {
    const failure = this.writeBacklog();
    const [oldest] = this.backlog;
    if (!oldest) {
      if (this.problem !== undefined) this.recover();
      return;
    }
    // Judged after an attempt, so that a pause of this process is not blamed on the reader.
    const isOverdue = this.parts.clock.monotonic() - oldest.since >= LOG_PATIENCE_MS;
    const problem = failure ?? (isOverdue ? NOT_READ : undefined);
    if (problem !== undefined && problem !== this.problem) this.becomeStuck(problem);
    this.cancelRetry ??= this.parts.clock.after(this.retryMs, () => {
      this.cancelRetry = undefined;
      this.retryMs = Math.min(this.retryMs * 2, LONGEST_RETRY_MS);
      this.drain();
    });
  }

  /** Returns the cause if a write fails. What is left of a line stays first in the queue, so no line is ever torn. */
  private writeBacklog(): string | undefined {
    try {
      for (let batch = this.backlog[0]; batch; batch = this.backlog[0]) {
        const count = this.parts.writeSome(batch.bytes);
        if (count === 0) break;
        this.retryMs = 1;
        this.backlogBytes -= count;
        if (count < batch.bytes.length) batch.bytes = batch.bytes.subarray(count);
        else for (const tell of this.backlog.shift()?.waiters ?? []) tell(true);
      }
      return undefined;
    } catch (error) {
      const { code = 'unknown error' } = error as NodeJS.ErrnoException;
      return CAUSES[code] ?? `standard output cannot be written (${code}); check where it leads`;
    }
  }

  private becomeStuck(problem: string): void {
    this.problem = problem;
    for (const { waiters } of this.backlog) for (const tell of waiters.splice(0)) tell(false);
    this.parts.onStuck(problem);
  }

  private recover(): void {
    const { droppedLines } = this;
    this.problem = undefined;
    this.ordinaryBytes = this.droppedLines = 0;
    this.parts.onRecovered(droppedLines);
  }
}
