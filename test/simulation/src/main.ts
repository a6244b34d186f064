// npm run simulate -- [--seeds N] [--from K] [--steps] [--log]
import { parseArgs } from 'node:util';
import { interceptStorage } from './disk.js';
import { cacheKeys } from './key-cache.js';
import { simulate } from './simulation.js';
import { Violation } from './violation.js';

const USAGE = 'Usage: npm run simulate -- [--seeds N] [--from K] [--steps] [--log]';

function refuse(problem: string): never {
  console.error(`${problem}\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  try {
    return parseArgs({
      options: {
        seeds: { type: 'string', default: '100' },
        from: { type: 'string', default: '1' },
        steps: { type: 'boolean', default: false },
        log: { type: 'boolean', default: false },
      },
    }).values;
  } catch (error) {
    return refuse(error instanceof Error ? error.message : String(error));
  }
}

const options = readArguments();
if (!/^[1-9]\d{0,8}$/.test(options.seeds)) refuse('--seeds must be a whole number from 1 to 999999999.');
if (!/^\d{1,9}$/.test(options.from)) refuse('--from must be a whole number of up to 9 digits.');
const [first, count] = [Number(options.from), Number(options.seeds)];

await interceptStorage();
cacheKeys();
const failed = [];
const total = { steps: 0, faults: 0, days: 0 };
let seed = first;
// What would end a real issuer's process ends this one too.
process.on('uncaughtExceptionMonitor', () => console.log(`Seed ${String(seed)} FAILED: it ended the process`));
for (; seed < first + count; seed++) {
  const { story, failure, virtualDays } = await simulate(seed, options.log);
  total.steps += story.length - 1;
  total.faults += story.join().split('[fault:').length - 1;
  total.days += virtualDays;
  if (failure ?? (options.steps || options.log)) console.log([`Seed ${String(seed)}`, ...story].join('\n  '));
  if (!failure) continue;
  failed.push(seed);
  console.log(`Seed ${String(seed)} FAILED: ${failure instanceof Violation ? failure.message : String(failure.stack)}`);
  console.log(`To repeat it: npm run simulate -- --from ${String(seed)} --seeds 1 --log\n`);
}
const covered = `${String(total.steps)} steps, ${String(total.faults)} faults and ${(total.days / 365).toFixed(0)} virtual years`;
console.log(`${String(count - failed.length)} of ${String(count)} seeds passed, in ${covered}.`);
if (failed.length > 0) console.log(`Failed: ${failed.join(' ')}`);
process.exitCode = failed.length > 0 ? 1 : 0;
