import { createHash } from 'node:crypto';
import { X509Svid } from '@keybound/spiffe';
import { FakeClock, TestCa } from '@keybound/testing';
import { HOUR } from '@keybound/timing';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { digestOf, digestsOfSvid, packDigests } from './revocation-digests.js';
import { RevocationList } from './revocation-list.js';

const [a, b] = ['a', 'b'].map(digestOf.jti);
const message = (snapshot, added, removed = [], ageMs = 0) => ({
  revocations: { snapshot, added: packDigests(added), removed: packDigests(removed) },
  ageMs,
});
const held = (list) => [a, b].filter((digest) => list.hasAny([digest]));

test('digests are as trust.proto describes them', () => {
  const expected = (text) => createHash('sha256').update(text).digest('hex').slice(0, 32);
  expect(digestOf.id('spiffe://a/b')).toBe(expected('id:spiffe://a/b'));
  expect(digestOf.jti('x')).toBe(expected('jti:x'));
  expect(digestOf.serial('4A0B1C2D3E4F5061728394A5B6C7D8E9')).toBe(expected('serial:4a0b1c2d3e4f5061'));
});

test('the remembered digests of an SVID are those of its own ID and serial, as OpenSSL reads them', async () => {
  const ca = await TestCa.create();
  const issued = await Promise.all(['a', 'a', 'b'].map((name) => ca.issue(`spiffe://example.org/${name}`)));
  const svids = issued.flatMap(({ svid }) => [svid, X509Svid.parse(svid.chain)]);
  fc.assert(
    fc.property(fc.nat(svids.length - 1), (index) => {
      const { subjectAltName, serialNumber } = svids[index].leaf;
      const expected = [digestOf.id(subjectAltName.replace('URI:', '')), digestOf.serial(serialNumber)];
      expect(digestsOfSvid(svids[index])).toEqual(expected);
    }),
  );
});

test('changes add and remove, a snapshot replaces, and a damaged message does nothing', () => {
  const list = new RevocationList();
  list.accept(message(true, [a]));
  list.accept(message(false, [b], [a]));
  expect(held(list)).toEqual([b]);
  list.accept(message(true, [a]));
  expect(held(list)).toEqual([a]);
  const damaged = { snapshot: true, added: packDigests([b]), removed: Buffer.alloc(3) };
  expect(() => list.accept({ revocations: damaged, ageMs: 0 })).toThrow('damaged');
  expect(held(list)).toEqual([a]);
});

test('a replica that is behind takes nothing back until it has caught up', () => {
  const list = new RevocationList();
  list.accept(message(true, [a, b]));
  list.accept(message(true, [], [], HOUR));
  expect(held(list)).toEqual([a, b]);
  expect(list.ageMs).toBeLessThan(HOUR);
  list.accept(message(false, [a]));
  expect(held(list)).toEqual([a]);
});

test("its age counts the issuer's own, and a suspended machine's time, but never goes below zero", async () => {
  const clock = new FakeClock();
  const list = new RevocationList(HOUR, clock);
  const listener = vi.fn();
  list.onChange(listener);
  expect([list.ageMs, list.isStale]).toEqual([Infinity, true]);
  list.accept({ revocations: undefined, ageMs: HOUR / 2 });
  expect(list.isStale).toBe(false);
  await clock.advance(HOUR / 2 + 1);
  expect([list.isStale, listener.mock.calls.length]).toEqual([true, 1]);
  list.accept({ revocations: undefined, ageMs: 0 });
  clock.jump(-HOUR);
  expect([list.isStale, list.ageMs >= 0]).toEqual([false, true]);
  clock.jump(3 * HOUR);
  expect(list.isStale).toBe(true);
});

test('a leap ahead erases nothing, and leaves no trace in the age once it is over', async () => {
  const clock = new FakeClock();
  const list = new RevocationList(HOUR, clock);
  list.accept(message(true, [a]));
  clock.jump(2 * HOUR);
  list.accept({ revocations: undefined, ageMs: 0 });
  expect([list.isStale, held(list)]).toEqual([false, [a]]);
  clock.jump(-2 * HOUR);
  await clock.advance(HOUR + 1);
  expect([list.ageMs, list.isStale]).toEqual([HOUR + 1, true]);
});
