import { createPublicKey } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { LeafSigner, readCsr } from '@keybound/pki';
import { IssuerError } from '@keybound/protocol';
import { SpiffeId } from '@keybound/spiffe';
import { FakeClock, scratchFolder, TestCa, workloadId } from '@keybound/testing';
import { DAY, HOUR, MINUTE, SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { IssuerSource } from './issuer-source.js';
import { JoinToken } from './join-token.js';

const id = SpiffeId.parse(workloadId('shop/checkout'));
const ca = await TestCa.create('example.org', { notAfter: Date.now() + 400 * DAY });
const signer = new LeafSigner(ca.intermediate.privateKey, [ca.intermediate.certificate, ca.root.certificate]);
const { signal } = new AbortController();
const [FIRST_TOKEN, SECOND_TOKEN] = ['1', '2'].map((digit) => `kbj_${digit.repeat(43)}`);

/** The issuer's clock is `issuer.leadMs` from the workload's. It refuses a certificate that is out of date by that. */
function setUp(ttlMs, prover = JoinToken.of('first'), leadMs = 0, renewalError = undefined) {
  const clock = new FakeClock();
  const issuer = { leadMs };
  const requests = [];
  const waited = [];
  const call = async (presented, _method, { proof, order }) => {
    const now = clock.now() + issuer.leadMs;
    requests.push({ presented, token: proof?.kind.value });
    if (renewalError && !proof) throw renewalError;
    if (!proof && (now < presented.svid.notBefore || now >= presented.svid.notAfter)) {
      throw new IssuerError('unauthenticated', 'out of date', false);
    }
    const { der } = signer.sign({ id, key: await readCsr(order.csr), hosts: [], now, ttlMs });
    return { svid: { chain: [der, ca.intermediate.certificate.raw] }, roots: [ca.root.certificate.raw] };
  };
  const onWaiting = async (credential) => void waited.push(credential);
  /** Moves the workload's clock alone. */
  const leap = (ms) => {
    clock.jump(ms);
    issuer.leadMs -= ms;
  };
  const tokensUsed = () => requests.flatMap(({ token }) => token ?? []);
  const source = new IssuerSource({ call }, prover, clock, { onWaiting });
  return { clock, issuer, leap, requests, tokensUsed, waited, source };
}

const skew = (words) => ({ code: 'clock_skew', message: expect.stringContaining(words) });

/** Whether the source is still asleep, given time enough to make a key and a request. */
async function isWaiting(next) {
  return Promise.race([next.then(() => false), new Promise((resolve) => setTimeout(resolve, 150, true))]);
}

test('joins with the token once, then renews with its SVID and a new key', async () => {
  const { source, clock, requests } = setUp(HOUR);
  const first = await source.next(undefined, signal);
  const [second] = await Promise.all([source.next(first, signal), clock.advance(34 * MINUTE)]);
  expect(requests).toMatchObject([
    { presented: undefined, token: 'first' },
    { presented: first, token: undefined },
  ]);
  expect(createPublicKey(second.privateKey).equals(createPublicKey(first.privateKey))).toBe(false);
});

test('a 5-second certificate that is backdated by a minute is not due at once', async () => {
  const { source, clock } = setUp(5 * SECOND);
  const first = await source.next(undefined, signal);
  expect(clock.now() - first.svid.notBefore).toBeGreaterThanOrEqual(MINUTE);
  const next = source.next(first, signal);
  await clock.advance(1700);
  expect(await isWaiting(next)).toBe(true);
  await clock.advance(1100);
  expect((await next).svid.notAfter).toBeGreaterThan(first.svid.notAfter);
});

test.each([HOUR, 100 * DAY])('a certificate of %d ms is renewed soon after a long suspension', async (ttlMs) => {
  const { source, clock, requests } = setUp(ttlMs);
  const first = await source.next(undefined, signal);
  const next = source.next(first, signal);
  await clock.advance(10 * SECOND);
  expect(await isWaiting(next)).toBe(true);
  clock.jump(ttlMs * 0.8);
  await clock.advance(5 * SECOND);
  await next;
  expect(requests[1].presented).toBe(first);
});

test('once expired, it does not replay the spent token, and joins again with a new one from the file', async () => {
  const path = join(scratchFolder(), 'token');
  await writeFile(path, `\ufeff${FIRST_TOKEN}\r\n`);
  const { source, clock, requests } = setUp(HOUR, JoinToken.inFile(path));
  const first = await source.next(undefined, signal);
  clock.jump(2 * HOUR);
  await expect(source.next(first, signal)).rejects.toMatchObject({
    code: 'expired',
    message: expect.stringContaining(path),
  });
  await expect(source.next(first, signal)).rejects.toMatchObject({ code: 'expired' });
  await writeFile(path, `${SECOND_TOKEN}\n`);
  await source.next(first, signal);
  expect(requests).toMatchObject([
    { token: FIRST_TOKEN },
    { presented: first },
    { presented: undefined, token: SECOND_TOKEN },
  ]);
});

test.each(['not_renewable', 'unauthenticated'])(
  'a renewal refused as %s joins again once the file has a new token',
  async (code) => {
    const path = join(scratchFolder(), 'token');
    await writeFile(path, FIRST_TOKEN);
    const refusal = new IssuerError(code, 'unknown certificate', false);
    const { source, requests } = setUp(HOUR, JoinToken.inFile(path), 0, refusal);
    const first = await source.next(undefined, signal);
    source.hasten();
    await expect(source.next(first, signal)).rejects.toBe(refusal);
    await writeFile(path, SECOND_TOKEN);
    await source.next(first, signal);
    expect(requests.map(({ token }) => token)).toEqual([FIRST_TOKEN, undefined, undefined, SECOND_TOKEN]);
    expect(requests[3].presented).toBeUndefined();
  },
);

test('accepts a certificate from an issuer whose clock is 30 seconds ahead', async () => {
  const { source } = setUp(HOUR, undefined, 30 * SECOND);
  expect((await source.next(undefined, signal)).svid.id).toEqual(id);
});

test('does not use a certificate that has expired on arrival', async () => {
  const { source } = setUp(5 * SECOND, undefined, -MINUTE);
  await expect(source.next(undefined, signal)).rejects.toMatchObject(skew("1m ahead of the issuer's"));
});

test('90 seconds behind, it keeps the certificate of its join token until that is valid', async () => {
  const { source, clock, tokensUsed, waited } = setUp(HOUR, undefined, 90 * SECOND);
  for (let second = 0; second < 28; second += 4) {
    await expect(source.next(undefined, signal)).rejects.toMatchObject(skew("1m30s behind the issuer's"));
    await clock.advance(4 * SECOND);
  }
  await clock.advance(2 * SECOND);
  expect(await source.next(undefined, signal)).toBe(waited[0]);
  expect(tokensUsed()).toEqual(['first']);
});

test.each([2 * HOUR, -2 * HOUR])(
  '%d ms off for longer than a certificate lasts, it keeps its line alive',
  async (ms) => {
    const { source, clock, leap, tokensUsed } = setUp(MINUTE);
    leap(ms);
    for (let round = 0; round < 6; round++) {
      await expect(source.next(undefined, signal)).rejects.toMatchObject(skew('2h'));
      await clock.advance(20 * SECOND);
    }
    leap(-ms);
    (await source.next(undefined, signal)).svid.verify(ca.bundle, clock.now());
    expect(tokensUsed()).toEqual(['first']);
  },
);

test('a clock that is ahead spends no join token while the issuer takes the saved certificate', async () => {
  const { source, leap, tokensUsed, waited } = setUp(HOUR);
  const saved = await ca.issue(id.toString());
  leap(2 * HOUR);
  await expect(source.next(saved, signal)).rejects.toMatchObject(skew('2h ahead'));
  leap(-2 * HOUR);
  expect(await source.next(saved, signal)).not.toBe(saved);
  expect([tokensUsed(), waited]).toEqual([[], []]);
});

test('a certificate that both clocks called expired renews once they are back', async () => {
  const { source, clock, requests } = setUp(HOUR);
  const first = await source.next(undefined, signal);
  clock.jump(2 * HOUR);
  await expect(source.next(first, signal)).rejects.toMatchObject({ code: 'expired' });
  clock.jump(-2 * HOUR);
  await source.next(first, signal);
  expect(requests.at(-1).presented).toBe(first);
});

test('a certificate from an issuer that was ahead is passed over, and another asked for', async () => {
  const { source, clock, issuer } = setUp(HOUR);
  const first = await source.next(undefined, signal);
  issuer.leadMs = 40 * MINUTE;
  source.hasten();
  await expect(source.next(first, signal)).rejects.toMatchObject(skew('40m behind'));
  issuer.leadMs = 0;
  await clock.advance(15 * SECOND);
  expect((await source.next(first, signal)).svid.notBefore).toBeLessThan(clock.now());
});

test('after both clocks were ahead for a renewal, the certificate before it renews at once', async () => {
  const { source, clock, requests } = setUp(HOUR);
  const first = await source.next(undefined, signal);
  clock.jump(40 * MINUTE);
  const second = await source.next(first, signal);
  clock.jump(-40 * MINUTE);
  const [third] = await Promise.all([source.next(second, signal), clock.advance(5 * SECOND)]);
  expect(third.svid.notBefore).toBeLessThan(clock.now());
  expect(requests.at(-1).presented).toBe(first);
});

test('a renewal is not put off by a clock that was ahead when the certificate came', async () => {
  const { source, clock, leap, requests } = setUp(HOUR);
  leap(50 * MINUTE);
  const first = await source.next(undefined, signal);
  leap(-50 * MINUTE);
  await Promise.all([source.next(first, signal), clock.advance(34 * MINUTE)]);
  expect(requests).toHaveLength(2);
});
