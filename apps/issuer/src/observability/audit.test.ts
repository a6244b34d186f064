import { createLogger, Health, LogOutput } from '@keybound/daemon';
import { FakeClock } from '@keybound/testing';
import { Registry } from 'prom-client';
import { expect, test } from 'vitest';
import { Audit } from './audit.js';

const MIB = 1024 * 1024;

function stuckAudit() {
  const clock = new FakeClock();
  const writeSome = () => {
    throw Object.assign(new Error(), { code: 'EPIPE' });
  };
  const output = new LogOutput({ clock, writeSome, onStuck() {}, onRecovered() {} });
  const audit = new Audit(createLogger('issuer', 'error', output), clock, new Registry(), new Health());
  return { audit, output };
}

test('a method that is not known to give no credential loses its answer with its line, and is then not run', async () => {
  const { audit } = stuckAudit();
  let runs = 0;
  const answer = async () => audit.record('token issued', undefined, { jti: String(++runs) });
  for (let count = 0; count < 2; count++) {
    await expect(audit.answering('MintSomethingNew', answer)).rejects.toMatchObject({ reason: 'unavailable' });
  }
  expect(runs).toBe(1);
  expect(await audit.answering('Revoke', async () => 'done')).toBe('done');
});

test("a stuck log holds changes up to a limit, and never drops a credential's line", () => {
  const { audit, output } = stuckAudit();
  const resource = 'x'.repeat(2 * MIB);
  for (let count = 0; count < 40; count++) audit.record('resource deleted', undefined, { resource });
  const held = output.backlogBytes;
  expect([Math.floor(held / MIB), audit.hasRoomFor(1)]).toEqual([64, false]);
  audit.record('token issued', undefined, { jti: 'a' });
  audit.written();
  expect(output.backlogBytes).toBeGreaterThan(held);
});
