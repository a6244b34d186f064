import 'reflect-metadata';
import { randomUUID } from 'node:crypto';
import { generateKeyPair } from '@keybound/pki';
import { digestOf } from '@keybound/protocol';
import { keyOf } from '@keybound/resources';
import { Bundle, IdPattern, SpiffeId, X509Svid } from '@keybound/spiffe';
import { scratchFolder, TestCa, workloadId } from '@keybound/testing';
import { HOUR, systemClock } from '@keybound/timing';
import fc from 'fast-check';
import { jwtVerify, SignJWT } from 'jose';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Renewals } from './attestation/renewals.js';
import { PeerBundles } from './authority/peer-bundles.js';
import { ResourceIndex } from './policy/resource-index.js';
import { RevocationIndex } from './policy/revocation-index.js';
import { LOCAL_CALLER } from './request/caller.js';
import { Database } from './storage/database.js';
import { issuanceTable } from './storage/tables.js';
import { AccessTokens } from './tokens/access-tokens.js';
import { Gate } from './transport/gate.js';
import { ProxiedCallers } from './transport/proxied-callers.js';

const [ca, next] = await Promise.all([TestCa.create(), TestCa.create()]);
const { trustDomain } = ca.bundle;
const issue = async (from, name) => (await from.issue(workloadId(name))).svid;
const svids = await Promise.all([issue(ca, 'shop/a'), issue(ca, 'shop/a'), issue(ca, 'shop/b'), issue(next, 'shop/a')]);
const anySvid = fc.nat(svids.length - 1);

/** Each change stores or deletes one of two Revocations, which may well be of the same thing. */
const revocationChange = fc.record({
  name: fc.constantFrom('one', 'two'),
  spec: fc.option(fc.constantFrom({ spiffeId: workloadId('shop/a') }, { serial: svids[2].serial }), { freq: 2 }),
});

function revocable() {
  const resources = new ResourceIndex({ trustDomain });
  const change = ({ name, spec }) => {
    const resource = { kind: 'Revocation', metadata: { namespace: '', name }, spec };
    if (spec) resources.put(resource, { source: 'admin', lineage: '' });
    else resources.delete(keyOf(resource));
  };
  return { revocations: new RevocationIndex(resources), change };
}

function ringOf(signers, anchors = signers) {
  const roots = anchors.map(({ root }) => root.certificate);
  const chains = signers.map(({ intermediate }) => [intermediate.certificate]);
  return { bundle: new Bundle(trustDomain, roots), intermediateChains: () => chains };
}

function gateOn(authority, revocations) {
  return new Gate({ rateLimit: 1 }, new PeerBundles(authority), revocations, systemClock);
}

function fakeDate() {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  return Date.now();
}

test('the names that spare hashing an ID are those whose digests are revoked', () => {
  fc.assert(
    fc.property(fc.array(revocationChange), (changes) => {
      const { revocations, change } = revocable();
      for (const each of changes) {
        change(each);
        for (const { id } of svids) {
          expect(revocations.banOf(id) !== undefined).toBe(revocations.has(digestOf.id(id.toString())));
        }
      }
    }),
  );
});

test('a forwarded certificate that was seen before is judged as a new one is, whatever has happened since', () => {
  const start = fakeDate();
  const settings = { proxyFormat: 'der', proxyId: [IdPattern.parse(workloadId('shop/b'))] };
  const proxy = { kind: 'svid', name: workloadId('shop/b'), svid: svids[2] };
  const rings = [ringOf([ca]), ringOf([ca, next]), ringOf([next]), ringOf([next], [ca, next]), ringOf([ca], [next])];
  const authority = { ring: rings[0] };
  const { revocations, change } = revocable();
  const create = () => new ProxiedCallers(settings, authority, { requireClient() {} }, gateOn(authority, revocations));
  const [lasting, seen] = [create(), new Set()];
  const offsets = fc.constantFrom(0, 0, 0, -HOUR, 2 * HOUR);
  fc.assert(
    fc.property(anySvid, fc.nat(rings.length - 1), revocationChange, offsets, (client, ring, revocation, offset) => {
      authority.ring = rings[ring];
      change(revocation);
      vi.setSystemTime(start + offset);
      const headers = ['x-forwarded-tls-client-cert', svids[client].leaf.raw.toString('base64')];
      const verdictOf = (callers) => {
        const { svid, ...rest } = callers.behind(proxy, headers);
        return { ...rest, thumbprint: svid?.thumbprint };
      };
      const expected = verdictOf(create());
      expect([verdictOf(lasting), verdictOf(lasting)]).toEqual([expected, expected]);
      seen.add(expected.problem?.match(/did not sign|does not lead|expired|not valid|banned|revoked/)[0] ?? 'svid');
    }),
    { numRuns: 300 },
  );
  expect(seen.size).toBe(7);
});

test('a connection that has renewed before is answered as a new one is, whatever has happened since', async () => {
  const start = fakeDate();
  const database = await Database.open({ dataDir: scratchFolder() });
  onTestFinished(() => database.onApplicationShutdown());
  // The second is a copy of a recorded serial, and the last did not come from a join token.
  const records = [{ lineage: 'first' }, { lineage: 'first', thumbprint: 'another' }, { lineage: 'second' }, {}];
  const rows = svids.map(({ id, serial, thumbprint, notAfter }, index) => {
    const common = { signerId: '', attestedBy: 'renewal', issuedAt: start, expiresAt: notAfter };
    return { ...common, serial, spiffeId: id.toString(), thumbprint, ...records[index] };
  });
  await database.transaction((manager) => manager.insert(issuanceTable, rows));
  const [rings, authority] = [[ringOf([ca, next]), ringOf([next])], {}];
  const { revocations, change } = revocable();
  const [gate, lasting, seen] = [
    gateOn(authority, revocations),
    new Renewals(database, revocations, systemClock),
    new Set(),
  ];
  const callerWith = (svid) => {
    try {
      return gate.judge(svid, undefined);
    } catch ({ code, message }) {
      return { kind: 'anonymous', problem: message, unverified: code === 'untrusted' ? () => svid : undefined };
    }
  };
  const verdictOf = (renewals, svid) =>
    renewals.attest(callerWith(svid)).then(
      ({ lineage }) => lineage,
      ({ reason }) => reason,
    );
  const offsets = fc.constantFrom(0, 0, 2 * HOUR);
  await fc.assert(
    fc.asyncProperty(anySvid, fc.nat(1), revocationChange, offsets, async (holder, ring, revocation, offset) => {
      authority.ring = rings[ring];
      change(revocation);
      vi.setSystemTime(start + offset);
      const expected = await verdictOf(
        new Renewals(database, revocations, systemClock),
        X509Svid.parse(svids[holder].chain),
      );
      expect(await verdictOf(lasting, svids[holder])).toBe(expected);
      seen.add(expected);
    }),
    { numRuns: 200 },
  );
  expect([...seen].sort()).toEqual(['first', 'not_renewable', 'revoked', 'second', 'unauthenticated']);
});

test('a token is what jose would sign, with the key that is active now', async () => {
  const rings = await Promise.all(
    [randomUUID(), randomUUID()].map(async (kid) => {
      const { privateKey, publicKey } = await generateKeyPair();
      return { publicKey, bundle: ca.bundle, tokenKeys: [], tokenSigner: { kid, privateKey, expiresAt: Infinity } };
    }),
  );
  const [authority, rules] = [{}, { matchingClient: () => [{ scopes: ['read'] }] }];
  const index = { clientNamed: () => ({}), rulesFor: () => rules };
  const policy = { index, revocations: revocable().revocations, settings: { tokenTtl: HOUR, maxTokenTtl: HOUR } };
  const surroundings = [{ value: 'https://issuer.example' }, { record() {} }, { requireForTokens() {} }];
  const tokens = new AccessTokens(authority, policy, undefined, ...surroundings, systemClock);
  const audience = { id: SpiffeId.parse(workloadId('billing/payments')) };
  const text = fc.string({ unit: 'binary' });
  await fc.assert(
    fc.asyncProperty(fc.nat(1), text, text, async (ring, name, client) => {
      const user = `https://idp.example#${name}`;
      const { publicKey, tokenSigner } = (authority.ring = rings[ring]);
      const grant = { client, user, grantId: 'a', caller: LOCAL_CALLER, validUntil: Infinity };
      const { token } = tokens.issueForUser(grant, { jkt: 'a' }, audience, ['read']);
      const { payload } = await jwtVerify(token, publicKey);
      expect(payload).toMatchObject({ sub: user, client_id: client });
      const reference = await new SignJWT(payload)
        .setProtectedHeader({ alg: 'ES256', typ: 'at+jwt', kid: tokenSigner.kid })
        .sign(tokenSigner.privateKey);
      expect(token.split('.', 2)).toEqual(reference.split('.', 2));
    }),
    { numRuns: 40 },
  );
});
