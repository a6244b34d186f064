import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { healthMetrics, logHealthChanges } from './health-reports.js';
import { degraded, Health, unable } from './health.js';
import { createLogger } from './logger.js';

test('the metrics have every state of every part, and no cause', () => {
  const health = new Health()
    .add('keys', () => undefined)
    .add('database', () => degraded('the disk is full'))
    .add('database', () => degraded('a standby is away'));
  expect(healthMetrics(health).match(/^keybound.*/gm)).toEqual([
    'keybound_health_state{state="healthy"} 0',
    'keybound_health_state{state="degraded"} 1',
    'keybound_health_state{state="unable"} 0',
    'keybound_health_problems{part="keys",state="degraded"} 0',
    'keybound_health_problems{part="keys",state="unable"} 0',
    'keybound_health_problems{part="database",state="degraded"} 2',
    'keybound_health_problems{part="database",state="unable"} 0',
  ]);
});

test('each change is logged once, and a check that throws does not end the watch', async () => {
  const [clock, lines] = [new FakeClock(), []];
  const log = createLogger('test', 'info', { write: (line) => lines.push(JSON.parse(line)) });
  let check = () => undefined;
  const health = new Health().add('database', () => check());
  const cancel = logHealthChanges(health, log, clock);
  const checks = [
    () => undefined,
    () => degraded(`behind by ${clock.monotonic()} ms`),
    () => unable('gone'),
    () => JSON.parse('{'),
    () => undefined,
  ];
  for (check of checks) await clock.advance(3000);
  cancel();
  check = () => unable('after the end');
  await clock.advance(3000);
  expect(lines).toMatchObject([
    { level: 'warn', state: 'degraded', findings: [{ part: 'database', cause: 'behind by 4000 ms' }] },
    { level: 'error', msg: 'health changed', state: 'unable' },
    { level: 'error', msg: 'a health check failed' },
    { level: 'info', msg: 'health changed', state: 'healthy', findings: [] },
  ]);
});
