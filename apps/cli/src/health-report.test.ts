import { expect, test } from 'vitest';
import { healthOf } from './health-report.js';

const full = { part: 'database', state: 'degraded', cause: 'the disk is full' };
const stuck = { part: 'log', state: 'unable', cause: 'not read' };

test.each([
  ['nothing', [], [], 'healthy', []],
  ['a partial fault', [], [full], 'degraded', [full]],
  ['faults of both kinds', ['not read'], [stuck, full], 'unable', [stuck, full]],
  ['only problems, as release 0.1 does', ['not read'], [], 'unable', [{ ...stuck, part: 'issuer' }]],
])('an issuer that reports %s', (_, problems, findings, health, shown) => {
  expect(healthOf({ problems, findings })).toEqual({ health, findings: shown });
});
