import { Bundle, toBundleDocument } from '@keybound/spiffe';
import { FakeClock, TestCa } from '@keybound/testing';
import { DAY, HOUR, SECOND } from '@keybound/timing';
import { expect, onTestFinished, test } from 'vitest';
import { readForeignBundle } from './foreign-bundle.js';
import { Relationship } from './relationship.js';

const { bundle } = await TestCa.create('partner.example');
const fetched = readForeignBundle(bundle.trustDomain, JSON.stringify(toBundleDocument(bundle, 3600)));

function relate(stored) {
  const clock = new FakeClock();
  const relationship = new Relationship({ trustDomain: 'partner.example' }, 'lineage', { get: () => stored }, clock);
  relationship.review([]);
  onTestFinished(() => relationship.end());
  return { clock, relationship };
}

test('waiting for the first fetch is no fault', () => {
  expect(relate(undefined).relationship).toMatchObject({ fault: undefined, problem: expect.stringContaining('yet') });
});

test.each([400 * DAY, -400 * DAY])('a clock that is off by %d ms is a fault, and takes no root away', (offset) => {
  const { clock, relationship } = relate(fetched);
  clock.jump(offset);
  relationship.review([]);
  expect(relationship).toMatchObject({ validRoots: 0, fault: expect.stringContaining('valid now') });
  clock.jump(-offset);
  expect(relationship).toMatchObject({ validRoots: 1, problem: undefined });
});

test('a bundle that is over the limits loses its expired roots only for as long as they seem so', async () => {
  const endingIn = async (ms) =>
    (await TestCa.create('partner.example', { now: 0, notAfter: Date.now() + ms })).root.certificate;
  const roots = [...Array(31).fill(await endingIn(-DAY)), await endingIn(DAY), await endingIn(9 * DAY)];
  const document = JSON.stringify(toBundleDocument(new Bundle(bundle.trustDomain, roots), 3600));
  const { clock, relationship } = relate(readForeignBundle(bundle.trustDomain, document));
  const counts = [0, 2 * DAY, 400 * DAY, -402 * DAY].map((leap) => {
    clock.jump(leap);
    relationship.review([]);
    return relationship.bundle.roots.length;
  });
  expect(counts).toEqual([2, 1, 32, 2]);
});

test('a long backoff ends once the clock is set', async () => {
  const { clock, relationship } = relate(fetched);
  const attempts = { count: 0, areFailing: true };
  const refresh = async () => {
    attempts.count++;
    if (attempts.areFailing) throw new Error('certificate has expired');
  };
  clock.jump(400 * DAY);
  void relationship.poll(refresh, () => undefined);
  await clock.advance(HOUR);
  expect(attempts.count).toBeLessThan(40);
  for (const before = attempts.count; attempts.count === before;) await clock.advance(SECOND);
  expect(relationship.fault).toContain('certificate has expired');

  attempts.areFailing = false;
  clock.jump(-400 * DAY);
  await clock.advance(10 * SECOND);
  expect(relationship.fault).toBeUndefined();
});
