import { existsSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from './processes.js';

/** A wall clock for chosen processes, by libfaketime. Their monotonic clock, and the machine's own, stay as they are. */
export class WrongClock {
  /** Add it to the environment of each process that is to have this clock. */
  readonly env: NodeJS.ProcessEnv;
  private readonly file = join(scratchFolder(), 'offset');

  constructor(offsetMs = 0) {
    this.set(offsetMs);
    this.env = {
      LD_PRELOAD: library(),
      FAKETIME_TIMESTAMP_FILE: this.file,
      FAKETIME_NO_CACHE: '1',
      FAKETIME_DONT_FAKE_MONOTONIC: '1',
      NO_FAKE_STAT: '1',
    };
  }

  /** Puts it this far from the true time, at once. */
  set(offsetMs: number): void {
    writeFileSync(`${this.file}.next`, `${offsetMs < 0 ? '' : '+'}${Math.round(offsetMs / 1000)}\n`);
    renameSync(`${this.file}.next`, this.file);
  }
}

function library(): string {
  const paths = readdirSync('/usr/lib').map((folder) => join('/usr/lib', folder, 'faketime/libfaketimeMT.so.1'));
  const found = paths.find((path) => existsSync(path));
  if (!found) throw new Error("this test needs Debian's package faketime");
  return found;
}
