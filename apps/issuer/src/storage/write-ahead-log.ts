import { open, type FileHandle } from 'node:fs/promises';
import { reasonOf } from './engine.js';

/**
 * SQLite's log, as far as flushing it goes. `synchronous = FULL` differs from `NORMAL` only by a flush of this file after
 * each commit (sqlite.org/wal.html, "Performance Considerations"). SQLite would make it on the thread that also signs
 * tokens, which would stand still for milliseconds. Here another thread waits for the disk.
 */
export class WriteAheadLog {
  private file: FileHandle | undefined;

  constructor(private readonly path: string) {}

  /** Comes before a commit, so that a lack of file descriptors fails that transaction and not the process. */
  async open(): Promise<void> {
    this.file ??= await open(this.path, 'r');
  }

  /** Resolves once every commit so far would survive a power cut. */
  async flush(): Promise<void> {
    try {
      if (!this.file) throw new Error('it is not open');
      await this.file.datasync();
    } catch (cause) {
      // The commit can be neither relied on nor taken back, and a second flush would falsely succeed. As PostgreSQL
      // does, stop, and let the next start find out what the disk has.
      process.stderr.write(`keybound: cannot flush ${this.path.replace(/-wal$/, '')} to disk: ${reasonOf(cause)}\n`);
      process.exit(1);
    }
  }

  async close(): Promise<void> {
    await this.file?.close();
  }
}
