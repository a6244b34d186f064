import { FakeClock, workloadId } from '@keybound/testing';
import { SECOND } from '@keybound/timing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TokenCache } from './token-cache.js';
import { tokenRequest } from './token-request.js';

const encoded = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
const decoded = (part) => JSON.parse(Buffer.from(part, 'base64url').toString());

const step = fc.record({
  audience: fc.constantFrom(workloadId('shop/a'), workloadId('shop/ab')),
  scopes: fc.array(fc.constantFrom('a', 'b', 'ab'), { minLength: 1, maxLength: 2 }),
  waitSeconds: fc.constantFrom(0, 1, 20, 59, 61, 1000),
  withdrawsKey: fc.boolean(),
});

test('a cached token is as good as a new one: for what was asked, unexpired, and of a current key', async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 1 }), fc.boolean(), async (steps, isSuspended) => {
      const clock = new FakeClock();
      let kid = 0;
      const issue = async ({ audience, scopes }) => {
        const claims = { audience, scopes, expiresAt: clock.now() + 60 * SECOND };
        return { accessToken: `${encoded({ kid: `${kid}` })}.${encoded(claims)}.`, expiresInSeconds: 60, scopes };
      };
      const cache = new TokenCache(issue, { clock, onError: expect.unreachable });
      for (const { audience, scopes, waitSeconds, withdrawsKey } of steps) {
        if (isSuspended) clock.jump(waitSeconds * SECOND);
        else await clock.advance(waitSeconds * SECOND);
        if (withdrawsKey) cache.dropSignedBy([{ kid: `${kid++}` }]);
        const [header, claims] = (await cache.get(tokenRequest(audience, { scopes }))).split('.', 2).map(decoded);
        expect({ ...header, ...claims }).toMatchObject({
          kid: `${kid}`,
          audience,
          scopes: [...new Set(scopes)].sort(),
        });
        expect(claims.expiresAt).toBeGreaterThan(clock.now());
      }
      cache.stop();
    }),
  );
});
