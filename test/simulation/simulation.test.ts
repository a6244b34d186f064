import { join } from 'node:path';
import { run } from '@keybound/testing';
import { expect, test } from 'vitest';

const MAIN = join(import.meta.dirname, 'dist/main.js');
const SEEDS = 20;
// Its story has no injected fault. One that strikes work on Node's thread pool can land a statement sooner or later.
const REPLAYED = 18;
const TIMEOUT_MS = 240_000;

const simulate = (args: string, ...nodeArgs: string[]) =>
  run(process.execPath, [...nodeArgs, MAIN, ...args.split(' ')]);

test(
  'the fixed seeds pass, and one without faults has the same story by itself',
  async () => {
    const all = await simulate(`--seeds ${SEEDS} --steps`);
    expect(all.stdout.match(/.*FAILED.*/g), all.stderr).toBeNull();
    expect(all).toMatchObject({ status: 0, stdout: expect.stringContaining(`${SEEDS} of ${SEEDS} seeds passed`) });

    const alone = await simulate(`--from ${REPLAYED} --seeds 1 --steps`);
    const [story] = alone.stdout.split('1 of 1 seeds passed');
    expect(story).toContain('first start');
    expect(all.stdout).toContain(story);
  },
  TIMEOUT_MS,
);

test(
  'an issuer that answers without a flush fails, with the seed and its steps',
  async () => {
    const log = new URL('../../apps/issuer/dist/storage/write-ahead-log.js', import.meta.url);
    // The first start does flush. If it lost its keys too, the issuer would only refuse to start beside bundle.pem.
    const sabotage = `
      import { existsSync } from 'node:fs';
      import { WriteAheadLog } from '${log}';
      const { flush } = WriteAheadLog.prototype;
      WriteAheadLog.prototype.flush = async function () {
        if (!existsSync(this.path.replace('keybound.db-wal', 'bundle.pem'))) await flush.call(this);
      };`;
    const { status, stdout } = await simulate(
      '--seeds 3',
      '--import',
      `data:text/javascript,${encodeURIComponent(sabotage)}`,
    );
    expect(stdout).toMatch(
      /power cut.*FAILED: what was acknowledged is kept.*npm run simulate -- --from \d --seeds 1/s,
    );
    expect(status).toBe(1);
  },
  TIMEOUT_MS,
);
