import { digestOf, packDigests } from '@keybound/protocol';
import { Bundle, BundleSet } from '@keybound/spiffe';
import { FakeClock, TestCa, TestConnections, TestTokens, workloadId } from '@keybound/testing';
import { MINUTE } from '@keybound/timing';
import { afterAll, beforeEach, describe, expect, it } from 'vitest';
import { verifierOn } from './verifier.js';

const AUDIENCE = workloadId('billing/payments');
const [ANN, GATEWAY] = ['ann', 'gateway'].map((name) => `https://id.example#${name}`);
const [ca, nextCa, partner, nextPartner] = await Promise.all(
  ['example.org', 'example.org', 'partner.example', 'partner.example'].map((name) => TestCa.create(name)),
);
const holder = await ca.issue(workloadId('shop/checkout'));
const HOLDER = String(holder.svid.id);
const connections = await TestConnections.start(ca, AUDIENCE);
afterAll(() => connections.close());
const socket = await connections.from(holder);

let clock, tokens, verifier, follow;
beforeEach(() => {
  clock = new FakeClock();
  tokens = new TestTokens(ca.bundle, AUDIENCE, clock);
  const onChange = (listener) => ((follow = listener), () => undefined);
  verifier = verifierOn({ current: undefined, revocations: tokens.revocations, onChange }, AUDIENCE, clock);
  announce({});
});

function announce({ keys = [tokens.key], own = [ca], foreign = [partner] }) {
  const bundleOf = (cas) =>
    new Bundle(
      cas[0].bundle.trustDomain,
      cas.map(({ root }) => root.certificate),
    );
  const bundles = new BundleSet([own, foreign].filter(({ length }) => length > 0).map(bundleOf));
  tokens.publish(keys);
  follow({ ...tokens.current, bundle: bundles.bundles[0], bundles });
}

const verify = async (claims, requirements = undefined) =>
  verifier.verify(
    { rawHeaders: ['Authorization', `Bearer ${await tokens.sign(holder, { claims })}`], socket },
    requirements,
  );

async function stream(claims = {}) {
  const ends = [];
  verifier.watch(await verify(claims), ({ code }) => ends.push(code), { outliveToken: true });
  return async () => (await clock.advance(0), ends);
}

const forUser = { sub: ANN, client_id: 'app', grant_id: 'grant', cert_serial: undefined };
const [OTHER_ID, OTHER_SERIAL] = [digestOf.id(workloadId('shop/other')), '0123'];

it.each([
  ["the certificate of a user's token", forUser, digestOf.serial(holder.svid.serial)],
  ["the ID in the certificate of a user's token", forUser, digestOf.id(HOLDER)],
  ['the ID that an earlier token was bound to', { exchanged_from: [{ cert_id_hash: OTHER_ID }] }, OTHER_ID],
  [
    'the certificate of an earlier token',
    { exchanged_from: [{ cert_serial: OTHER_SERIAL }] },
    digestOf.serial(OTHER_SERIAL),
  ],
  ['an outside actor', { sub: ANN, act: { sub: HOLDER, act: { sub: GATEWAY } } }, digestOf.id(GATEWAY)],
])('revoking %s refuses the token and ends its stream', async (_, claims, digest) => {
  const ends = await stream(claims);
  tokens.revocations.accept({ revocations: { added: packDigests([digest]), removed: Buffer.alloc(0) }, ageMs: 0 });
  expect(await ends()).toEqual(['revoked']);
  await expect(verify(claims)).rejects.toMatchObject({ code: 'revoked' });
});

describe('a stream that has outlived its token', () => {
  const foreign = { sub: 'spiffe://partner.example/app', client_id: 'spiffe://partner.example/app' };
  const nextKey = TestTokens.newKey();

  it('goes on through rotations of every key and root, and still ends at a later compromise', async () => {
    const streams = [await stream(), await stream(foreign)];
    await clock.advance(6 * MINUTE);
    announce({ keys: [tokens.key, nextKey], own: [ca, nextCa], foreign: [partner, nextPartner] });
    announce({ keys: [nextKey], own: [nextCa], foreign: [nextPartner] });
    for (const ends of streams) expect(await ends()).toEqual([]);
    announce({ keys: [TestTokens.newKey()], own: [await TestCa.create()], foreign: [nextPartner] });
    for (const ends of streams) expect(await ends()).toEqual(['unknown_key']);
  });

  it("ends at a compromise that keeps the published successor to the user's CA", async () => {
    const ends = await stream();
    await clock.advance(6 * MINUTE);
    announce({ own: [ca, nextCa] });
    announce({ keys: [nextKey], own: [nextCa] });
    expect(await ends()).toEqual(['unknown_key']);
  });

  it.each([
    ['is no longer federated', []],
    ['replaces all its roots', [nextPartner]],
  ])('ends when the trust domain of a party %s, and no other stream does', async (_, roots) => {
    const streams = [
      await stream(),
      await stream(foreign),
      await stream({ act: { sub: HOLDER, act: { sub: foreign.sub } } }),
    ];
    await clock.advance(6 * MINUTE);
    announce({ foreign: roots });
    expect(await Promise.all(streams.map((ends) => ends()))).toEqual([[], ['revoked'], ['revoked']]);
  });

  it('ends when the verifier is closed, after which no revocation could reach it', async () => {
    const ends = await stream();
    await clock.advance(6 * MINUTE);
    verifier.close();
    expect(await ends()).toEqual(['unavailable']);
  });
});

it.each([[{ scopes: null }], [{ scopes: '' }], [''], [Promise.resolve({ scopes: ['admin'] })], [new Set(['admin'])]])(
  'the requirements %o admit nobody',
  async (requirements) => {
    await expect(verify({}, requirements)).rejects.toThrow(TypeError);
  },
);

it('a scope that went missing from the list hides none after it', async () => {
  await expect(verify({}, { scopes: [undefined, 'admin'] })).rejects.toMatchObject({ code: 'insufficient_scope' });
});

it('a service that is 45 seconds ahead serves a 60-second token for its first 15 seconds', async () => {
  const iat = Math.ceil(clock.now() / 1000);
  clock.jump((iat + 45) * 1000 - clock.now());
  await clock.advance(14_999);
  await expect(verify({ iat, exp: iat + 60 })).resolves.toMatchObject({ subject: HOLDER });
  await clock.advance(1);
  await expect(verify({ iat, exp: iat + 60 })).rejects.toMatchObject({ code: 'expired' });
});
