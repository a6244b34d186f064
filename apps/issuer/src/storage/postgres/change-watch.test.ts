import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { ChangeWatch } from './change-watch.js';
import { ClockCheck } from './clock-check.js';

test.for([
  ['192.0.2.1', 1],
  ['2001:db8::1', 1],
  ['127.0.0.1', 0],
  ['::1', 0],
  [undefined, 0],
])('connections in the clear to %s give %i warnings', async ([cleartextPeer, count]) => {
  const clock = new FakeClock();
  const connect = async () => ({
    client: { cleartextPeer, drop() {} },
    facts: { isWritable: false, now: clock.now() },
  });
  const warnings = [];
  const log = { warn: (_, message) => warnings.push(message), error() {} };
  const watch = new ChangeWatch({ servers: { connect }, clockCheck: new ClockCheck(clock) }, '', log, clock);
  await watch.start();
  await clock.advance(2000);
  watch.close();
  expect(warnings).toEqual(Array(count).fill('the connection to the database is not encrypted'));
});
