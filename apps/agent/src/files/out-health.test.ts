import { digestOf } from '@keybound/protocol';
import { TestCa, workloadId } from '@keybound/testing';
import { expect, test } from 'vitest';
import { outFinding } from './out-health.js';

const [ca, successor] = await Promise.all([TestCa.create(), TestCa.create()]);
const filesUnder = async (by) => ({ credential: await by.issue(workloadId('shop/checkout')), bundle: by.bundle });
const [old, next, moved] = await Promise.all([ca, ca, successor].map(filesUnder));
const { notAfter, serial } = old.credential.svid;
const revoked = { hasAny: (digests) => digests.includes(digestOf.serial(serial)) };
const problem = 'the disk is full';

test.each([
  ['current', { wanted: old }, undefined],
  ['being replaced', { wanted: moved }, undefined],
  ['behind and valid', { problem }, 'degraded'],
  ['missing', { written: undefined }, 'unable'],
  ['expired while a write hangs', { now: notAfter }, 'unable'],
  ['revoked', { problem, revocations: revoked }, 'unable'],
  ['stuck with a dropped root', { problem, wanted: moved }, 'unable'],
])('files that are %s', (_name, { now = notAfter - 1, ...changes }, state) => {
  const found = outFinding({ written: old, wanted: next, revocations: { hasAny: () => false }, ...changes }, now);
  expect(found?.state).toBe(state);
  if (changes.problem) expect(found.cause).toContain(problem);
});
