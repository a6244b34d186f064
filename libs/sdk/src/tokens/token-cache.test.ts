import { IssuerError } from '@keybound/protocol';
import { FakeClock, workloadId } from '@keybound/testing';
import { HOUR, MINUTE, SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { MAX_CACHED_TOKENS, TokenCache } from './token-cache.js';
import { tokenRequest } from './token-request.js';

const PAYMENTS = workloadId('billing/payments');
const request = tokenRequest(PAYMENTS);

function setUp(expiresInSeconds = 300) {
  const clock = new FakeClock();
  const issuer = { state: 'up', asked: 0 };
  const errors = [];
  const issue = async () => {
    issuer.asked++;
    if (issuer.state === 'hung') await new Promise(() => {});
    if (issuer.state !== 'up') throw new IssuerError(issuer.state, issuer.state, issuer.state === 'unreachable');
    return { accessToken: `token ${issuer.asked}`, expiresInSeconds, scopes: [] };
  };
  return { clock, issuer, errors, cache: new TokenCache(issue, { clock, onError: (error) => errors.push(error) }) };
}

test('concurrent callers share one request', async () => {
  const { cache, issuer } = setUp();
  const tokens = await Promise.all(Array.from({ length: 100 }, () => cache.get(request)));
  expect(new Set(tokens)).toEqual(new Set(['token 1']));
  expect(issuer.asked).toBe(1);
});

test('each audience and set of scopes has its own token, whatever the order of the scopes', async () => {
  const { cache } = setUp();
  expect(await cache.get(tokenRequest(PAYMENTS, { scopes: ['a', 'b'] }))).toBe('token 1');
  expect(await cache.get(tokenRequest(PAYMENTS, { scopes: ['b', 'a', 'a'] }))).toBe('token 1');
  expect(await cache.get(tokenRequest(PAYMENTS, { scopes: ['a'] }))).toBe('token 2');
  expect(await cache.get(tokenRequest(workloadId('billing/invoices'), { scopes: ['a'] }))).toBe('token 3');
});

test.each([{ scopes: 'a' }, { scopes: ['a b'] }, { scopes: [''] }, { scope: 'a' }])('refuses %j', (options) => {
  expect(() => tokenRequest(PAYMENTS, options)).toThrow(TypeError);
});

test('refreshes in the background at half life, and stops once nobody asks', async () => {
  const { cache, clock, issuer } = setUp();
  await cache.get(request);
  await clock.advance(149 * SECOND);
  expect(issuer.asked).toBe(1);
  await clock.advance(2 * SECOND);
  expect(issuer.asked).toBe(2);
  expect(await cache.get(request)).toBe('token 2');
  await clock.advance(20 * MINUTE);
  const asked = issuer.asked;
  await clock.advance(HOUR);
  expect(issuer.asked).toBe(asked);
});

test('keeps using a token while the issuer is down, but not past its expiry', async () => {
  const { cache, clock, issuer, errors } = setUp();
  await cache.get(request);
  issuer.state = 'unreachable';
  await clock.advance(295 * SECOND);
  const [token] = await Promise.all([cache.get(request), clock.advance(SECOND)]);
  expect(token).toBe('token 1');
  expect(errors.length).toBeGreaterThan(3);
  expect(issuer.asked).toBeLessThan(50);
  await clock.advance(5 * SECOND);
  await expect(cache.get(request)).rejects.toMatchObject({ code: 'unreachable' });
});

test('after a suspension, a token that is about to expire gives way to a fresh one', async () => {
  const { cache, clock } = setUp();
  await cache.get(request);
  clock.jump(290 * SECOND);
  expect(await cache.get(request)).toBe('token 2');
});

test('an issuer that hangs does not use up the rest of a token', async () => {
  const { cache, clock, issuer } = setUp();
  await cache.get(request);
  issuer.state = 'hung';
  clock.jump(290 * SECOND);
  const [token] = await Promise.all([cache.get(request), clock.advance(SECOND)]);
  expect(token).toBe('token 1');
});

test('a token with under a second to live is handed out once, and causes no loop', async () => {
  const { cache, clock, issuer } = setUp(0);
  expect(await cache.get(request)).toBe('token 1');
  await clock.advance(MINUTE);
  expect(issuer.asked).toBe(1);
});

test('a refusal is not cached, but the next attempt waits a moment', async () => {
  const { cache, clock, issuer } = setUp();
  issuer.state = 'invalid_target';
  await expect(cache.get(request)).rejects.toMatchObject({ code: 'invalid_target' });
  issuer.state = 'up';
  const token = cache.get(request);
  await clock.advance(50);
  expect(issuer.asked).toBe(1);
  await clock.advance(50);
  expect(await token).toBe('token 2');
});

test('beyond its limit it forgets the token that was used least recently', async () => {
  const { cache, clock } = setUp();
  const nth = (index) => tokenRequest(workloadId(`billing/s${index}`));
  for (let index = 0; index < MAX_CACHED_TOKENS; index++) await cache.get(nth(index));
  await clock.advance(1);
  await cache.get(nth(0));
  await cache.get(request);
  expect(await cache.get(nth(0))).toBe('token 1');
  expect(await cache.get(nth(1))).toBe(`token ${MAX_CACHED_TOKENS + 2}`);
});

test('a token is dropped when its key leaves, and kept when another does', async () => {
  const tokenOf = (kid) => `${Buffer.from(JSON.stringify({ kid })).toString('base64url')}.e30.signature`;
  const kids = ['old', 'new'];
  const issue = async () => ({ accessToken: tokenOf(kids.shift()), expiresInSeconds: 300, scopes: [] });
  const cache = new TokenCache(issue, { clock: new FakeClock(), onError: () => undefined });
  await cache.get(request);
  cache.dropSignedBy([{ kid: 'other' }]);
  expect(await cache.get(request)).toBe(tokenOf('old'));
  cache.dropSignedBy([{ kid: 'old' }]);
  expect(await cache.get(request)).toBe(tokenOf('new'));
});

test('takes over a hundred tokens in each round trip, and leaves none out', async () => {
  const { cache: previous, clock } = setUp();
  const requests = Array.from({ length: 250 }, (_, n) => tokenRequest(workloadId(`billing/service${n}`)));
  await Promise.all(requests.map((each) => previous.get(each)));
  const seen = { asked: 0, open: 0, most: 0 };
  const issue = async () => {
    seen.asked++;
    seen.most = Math.max(seen.most, ++seen.open);
    await new Promise(setImmediate);
    seen.open--;
    return { accessToken: 'next', expiresInSeconds: 300, scopes: [] };
  };
  const next = new TokenCache(issue, { clock, onError: () => {} });
  await next.takeOver(previous, clock.now() + MINUTE, new AbortController().signal);
  expect(seen).toEqual({ asked: 250, open: 0, most: 100 });
});

/** Its tokens are dated by `issuer.leadMs` from the true time, which is the clock's before any jump. */
function withDatedTokens() {
  const clock = new FakeClock();
  const start = clock.now();
  const issuer = { leadMs: 0, asked: 0, isUp: true };
  const issue = async () => {
    if (!issuer.isUp) throw new IssuerError('unreachable', 'unreachable', true);
    const iat = Math.floor((start + clock.monotonic() + issuer.leadMs) / SECOND);
    const claims = Buffer.from(JSON.stringify({ iat, exp: iat + 300 })).toString('base64url');
    return { accessToken: `e30.${claims}.${++issuer.asked}`, expiresInSeconds: 300, scopes: [] };
  };
  const cache = new TokenCache(issue, { clock, onError: () => undefined });
  return { clock, issuer, number: async () => Number((await cache.get(request)).split('.')[2]) };
}

test('a token that was fetched while the clock was ahead is refreshed on time once it is back', async () => {
  const { clock, issuer, number } = withDatedTokens();
  clock.jump(2 * HOUR);
  await number();
  clock.jump(-2 * HOUR);
  await clock.advance(151 * SECOND);
  expect(issuer.asked).toBe(2);
});

test('a leap ahead and back does not cost the token while the issuer is away', async () => {
  const { clock, issuer, number } = withDatedTokens();
  await number();
  issuer.isUp = false;
  clock.jump(2 * HOUR);
  await expect(number()).rejects.toMatchObject({ code: 'unreachable' });
  clock.jump(-2 * HOUR);
  expect(await number()).toBe(1);
});

test('a clock that is set back keeps no token past its end, and lengthens no pause', async () => {
  const { clock, issuer, number } = withDatedTokens();
  await number();
  issuer.isUp = false;
  await clock.advance(299 * SECOND);
  clock.jump(-2 * HOUR);
  await clock.advance(2 * SECOND);
  await expect(number()).rejects.toMatchObject({ code: 'unreachable' });
  issuer.isUp = true;
  expect((await Promise.all([number(), clock.advance(SECOND)]))[0]).toBe(2);
});

test.each([10 * MINUTE, -10 * MINUTE])(
  'a token of an issuer that is %d ms off replaces no good one',
  async (leadMs) => {
    const { clock, issuer, number } = withDatedTokens();
    await number();
    issuer.leadMs = leadMs;
    await clock.advance(151 * SECOND);
    expect([issuer.asked, await number()]).toEqual([2, 1]);
    issuer.leadMs = 0;
    await clock.advance(10 * SECOND);
    expect(await number()).toBe(3);
  },
);

test('a misdated token that is the only one serves for 10 seconds at a time', async () => {
  const { clock, issuer, number } = withDatedTokens();
  issuer.leadMs = 10 * MINUTE;
  await number();
  issuer.leadMs = 0;
  await clock.advance(9 * SECOND);
  expect(await number()).toBe(1);
  await clock.advance(SECOND);
  expect(await number()).toBe(2);
});

test('a token that is used again after missing its refresh is refreshed then, and not only near its end', async () => {
  const { cache, clock, issuer } = setUp(4800);
  await cache.get(request);
  await clock.advance(45 * MINUTE);
  expect([await cache.get(request), issuer.asked]).toEqual(['token 1', 1]);
  await clock.advance(SECOND);
  expect(await cache.get(request)).toBe('token 2');
});

test('a pinned token is fetched and refreshed without a call, once the issuer gives it', async () => {
  const { cache, clock, issuer } = setUp();
  issuer.state = 'invalid_target';
  cache.pin([request]);
  await clock.advance(10 * MINUTE);
  expect(issuer.asked).toBeLessThan(30);
  issuer.state = 'up';
  await clock.advance(HOUR);
  issuer.state = 'unreachable';
  await clock.advance(2 * MINUTE);
  expect(await cache.get(request)).toMatch(/^token/);
});
