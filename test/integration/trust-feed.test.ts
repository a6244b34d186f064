// The feed against a scripted issuer, which can be as far behind as a test needs.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { encodeTrust, TrustFeed, TrustServiceService } from '@keybound/protocol';
import { Bundle, BundleSet, certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { eventually, scratchFolder, TestCa } from '@keybound/testing';
import { HOUR } from '@keybound/timing';
import { expect, onTestFinished, test } from 'vitest';

const [ca, stolen, next] = await Promise.all([1, 2, 3].map(() => TestCa.create()));
const rootsOf = (cas) => cas.map(({ root }) => root.certificate);

function message(kid, { cas = [ca], ageMs = 0 } = {}) {
  const bundle = new Bundle(ca.bundle.trustDomain, rootsOf(cas));
  const trust = { issuerUrl: 'https://issuer.test', bundle, bundles: new BundleSet([bundle]), tokenKeys: [{ kid }] };
  return { trust: encodeTrust(trust), ageMs };
}

async function setUp() {
  const { svid, privateKey } = await ca.issue('spiffe://example.org/keybound/issuer');
  const [cert_chain, private_key] = [certificatesToPem(svid.chain), privateKeyToPem(privateKey)].map((pem) =>
    Buffer.from(pem),
  );
  const server = new Server();
  const watches = [];
  server.addService(TrustServiceService, { watchTrust: (call) => watches.push(call) });
  const credentials = ServerCredentials.createSsl(null, [{ cert_chain, private_key }]);
  const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', credentials);
  const trustBundle = join(scratchFolder(), 'bundle.pem');
  const saveBundle = (...cas) => writeFileSync(trustBundle, certificatesToPem(rootsOf(cas)));
  saveBundle(ca);
  const feed = await TrustFeed.open({ issuer: `127.0.0.1:${port}`, trustBundle, onError() {} });
  onTestFinished(() => void (feed.close(), server.forceShutdown()));
  const keys = [];
  feed.onChange(({ tokenKeys }) => keys.push(tokenKeys[0].kid));
  const nextWatch = () => eventually(() => watches.shift() ?? expect.unreachable());
  return {
    keys,
    saveBundle,
    nextWatch,
    /** Answers one watch, and resolves to the next, by when the feed has taken in every message. */
    async answer(watch, ...messages) {
      for (const each of messages) watch.write(each);
      watch.end();
      return nextWatch();
    },
    recognises: ({ root }) => feed.issuerRoots.some(({ raw }) => raw.equals(root.certificate.raw)),
  };
}

test('a replica that is behind brings back no key, and is believed once it has caught up', async () => {
  const { keys, nextWatch, answer } = await setUp();
  let watch = await answer(await nextWatch(), message('current'));
  watch = await answer(watch, message('withdrawn', { ageMs: HOUR }), { ageMs: HOUR });
  expect(keys).toEqual(['current']);
  await answer(watch, message('newer', { ageMs: HOUR }), { ageMs: 0 }, { ageMs: 0 });
  expect(keys).toEqual(['current', 'newer']);
});

test('one that is behind is still better than nothing, or than one further behind', async () => {
  const { keys, nextWatch, answer } = await setUp();
  const watch = await answer(await nextWatch(), message('oldest', { ageMs: 2 * HOUR }));
  await answer(watch, message('old', { ageMs: HOUR }));
  expect(keys).toEqual(['oldest', 'old']);
});

test('nor does it take away the root in a file that has just been replaced', async () => {
  const { saveBundle, nextWatch, answer, recognises } = await setUp();
  const first = await nextWatch();
  saveBundle(next);
  await answer(await answer(first, message('old', { ageMs: HOUR })), message('old', { ageMs: HOUR + 5000 }));
  expect(recognises(next)).toBe(true);
});

test('a file from before a root was dropped does not bring it back, and a later file counts', async () => {
  const { saveBundle, nextWatch, answer, recognises } = await setUp();
  const first = await nextWatch();
  saveBundle(ca, stolen);
  const second = await answer(first, message('before', { cas: [ca, stolen] }), message('after'));
  expect(recognises(stolen)).toBe(false);
  saveBundle(next, stolen);
  await answer(second);
  expect([recognises(next), recognises(stolen)]).toEqual([true, false]);
});
