import { digestOf, packDigests, RevocationList } from '@keybound/protocol';
import { FakeClock, TestCa, TestDpopKey, TestTokens, workloadId } from '@keybound/testing';
import { SECOND } from '@keybound/timing';
import { verifierOn } from '@keybound/verify/internal';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TokenCache } from './token-cache.js';
import { tokenRequest } from './token-request.js';

const START = Math.floor(Date.now() / SECOND);
const [SERVICE, ORIGIN] = [workloadId('shop/checkout'), 'https://checkout.example'];
const encoded = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
const decoded = (part) => JSON.parse(Buffer.from(part, 'base64url').toString());

async function verifiedCaller(sub, jti, lifeSeconds) {
  const clock = new FakeClock(START * SECOND);
  const [ca, key] = [await TestCa.create(), await TestDpopKey.create('ES256', clock)];
  const tokens = new TestTokens(ca.bundle, SERVICE, clock);
  const claims = { sub, jti, exp: START + lifeSeconds, cnf: { jkt: key.jkt } };
  const jwt = await tokens.sign(await ca.issue(workloadId('shop/cart')), { claims });
  const rawHeaders = Object.entries(await key.headers('GET', `${ORIGIN}/`, jwt)).flat();
  const verifier = verifierOn(tokens, SERVICE, clock, { dpop: { origins: [ORIGIN] } });
  return verifier.verify({ rawHeaders, method: 'GET', url: '/' });
}

const callers = [
  await verifiedCaller('ann', 'brief', 90),
  await verifiedCaller('ann', 'lasting', 3600),
  await verifiedCaller('bob', 'other', 3600),
];

// Its tokens say all that they were asked for, and it refuses a subject token that has expired or is revoked.
function scene() {
  const clock = new FakeClock(START * SECOND);
  const issuer = { kid: 0, revocations: new RevocationList() };
  async function issue({ audience, scopes, dpop, onBehalfOf: caller }) {
    const jti = caller?.claims.jti;
    const expiresAt = Math.min(clock.now() + 60 * SECOND, caller?.expiresAt ?? Infinity);
    const isRevoked = caller && issuer.revocations.hasAny([digestOf.jti(jti), digestOf.id(caller.subject)]);
    if (isRevoked || expiresAt <= clock.now()) throw new Error('refused');
    const claims = { audience, scopes, dpop: dpop?.name, sub: caller?.subject, exchanged_from: [{ jti }], expiresAt };
    const accessToken = `${encoded({ kid: `${issuer.kid}` })}.${encoded(claims)}.`;
    return { accessToken, expiresInSeconds: (expiresAt - clock.now()) / SECOND, scopes };
  }
  const verdict = (pending) =>
    pending.then(
      (token) => {
        const [header, { expiresAt, ...claims }] = token.split('.', 2).map(decoded);
        return { ...header, ...claims, isLive: expiresAt > clock.now() };
      },
      ({ message }) => message,
    );
  return { clock, issuer, issue, verdict };
}

const wish = fc.record({
  // One past the end stands for the workload itself.
  caller: fc.nat(callers.length),
  audience: fc.constantFrom(workloadId('billing/a'), workloadId('billing/ab')),
  scopes: fc.option(fc.subarray(['a', 'b'], { minLength: 1 }), { nil: undefined }),
  dpop: fc.boolean(),
});
const event = fc.oneof(
  fc.record({ waitSeconds: fc.constantFrom(1, 20, 44, 59, 61) }),
  fc.record({ revoked: fc.constantFrom(digestOf.jti('brief'), digestOf.jti('lasting'), digestOf.id('bob')) }),
  fc.constant({ withdrawsKey: true }),
);

test('a cached exchange answers as a new one does, whatever has happened since', async () => {
  const seen = new Set();
  await fc.assert(
    fc.asyncProperty(fc.array(wish, { minLength: 4 }), fc.array(event, { minLength: 1 }), async (wishes, events) => {
      const { clock, issuer, issue, verdict } = scene();
      let asked = 0;
      const counted = (request) => (asked++, issue(request));
      const cache = new TokenCache(counted, { clock, onError: expect.unreachable });
      for (const { waitSeconds = 0, revoked, withdrawsKey } of [{}, ...events]) {
        await clock.advance(waitSeconds * SECOND);
        if (withdrawsKey) cache.dropSignedBy([{ kid: `${issuer.kid++}` }]);
        if (revoked) {
          const revocations = { added: packDigests([revoked]), removed: Buffer.alloc(0), snapshot: false };
          issuer.revocations.accept({ revocations, ageMs: 0 });
          cache.dropRevoked(issuer.revocations);
        }
        for (const { caller, audience, ...options } of wishes) {
          const request = tokenRequest(audience, {
            ...options,
            ...(callers[caller] && { onBehalfOf: callers[caller] }),
          });
          const before = asked;
          const cached = await verdict(cache.get(request));
          expect(cached).toEqual(await verdict(issue(request).then(({ accessToken }) => accessToken)));
          if (request.onBehalfOf) seen.add(cached === 'refused' ? cached : asked === before ? 'hit' : 'miss');
          // Past the pause that follows a refusal.
          if (cached === 'refused') await clock.advance(SECOND);
        }
      }
      cache.stop();
    }),
  );
  expect(seen).toEqual(new Set(['hit', 'miss', 'refused']));
});
