import { once } from 'node:events';
import { connect, createServer } from 'node:tls';
import {
  allowAny,
  authenticatePeer,
  authenticateServer,
  Bundle,
  BundleSet,
  clientTlsOptions,
  serverTlsOptions,
  TrustDomain,
} from '@keybound/spiffe';
import { expect, onTestFinished, test } from 'vitest';
import { CA, certify, mintUnder } from './scene.js';

const OURS = 'spiffe://example.org/a';
const THEIRS = 'spiffe://partner.example/a';
const root = certify('Root');

/** What a server and then a client make of a peer that has `credential`, while the partner publishes `anchors`. */
async function verdicts(credential, ...anchors) {
  const partner = anchors.map(({ certificate }) => certificate);
  const bundles = new BundleSet([
    new Bundle(TrustDomain.parse('example.org'), [root.certificate]),
    new Bundle(TrustDomain.parse('partner.example'), partner),
  ]);
  const server = createServer({ requestCert: true, rejectUnauthorized: false });
  server.setSecureContext(serverTlsOptions(credential, bundles.roots));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const options = { ...clientTlsOptions(credential, bundles.roots), rejectUnauthorized: false };
  const client = connect({ ...options, ...server.address(), host: '127.0.0.1', checkServerIdentity: () => undefined });
  const [[accepted]] = await Promise.all([once(server, 'secureConnection'), once(client, 'secureConnect')]);
  onTestFinished(() => void [client.destroy(), accepted.destroy(), server.close()]);
  const outcomes = await Promise.allSettled([
    (async () => authenticatePeer(accepted, bundles, Date.now()))(),
    (async () => {
      if (!client.authorized) throw new Error(client.authorizationError);
      return authenticateServer(client.getPeerCertificate(true), bundles, allowAny(), Date.now());
    })(),
  ]);
  return outcomes.map(({ value, reason }) => value?.id.toString() ?? reason.message);
}

const both = (text) => Array(2).fill(expect.stringContaining(text));

test('an issuing CA vouches for its own domain, and not for ours or for its siblings', async () => {
  const corporate = certify('Corporate');
  const issuing = certify('Issuing', { parent: corporate });
  const sibling = certify('Sibling', { parent: corporate });
  expect(await verdicts(await mintUnder(issuing, THEIRS), issuing)).toEqual([THEIRS, THEIRS]);
  expect(await verdicts(await mintUnder(issuing, OURS), issuing)).toEqual(both('does not lead to a root'));
  expect(await verdicts(await mintUnder(sibling, THEIRS), issuing)).toEqual(both('UNABLE_TO_GET_ISSUER'));
});

test.each([
  'nameConstraints=critical,permitted;URI:partner.example',
  'nameConstraints=critical,excluded;URI:.org',
  `${CA},pathlen:0`,
  'extendedKeyUsage=codeSigning',
])('a partner under our root cannot shed %s by publishing a CA below it', async (limit) => {
  const below = certify('Below', { parent: certify('Partner', { parent: root, extensions: [limit] }) });
  expect(await verdicts(await mintUnder(below, OURS), below)).toEqual(both('of a CA above it'));
});

test('two anchors that have signed each other end a chain', async () => {
  const [a, b] = [certify('A'), certify('B')];
  const crossed = [certify('A', { key: a.keyPem, parent: b }), certify('B', { key: b.keyPem, parent: a })];
  expect(await verdicts(await mintUnder(a, THEIRS), ...crossed)).toEqual([THEIRS, THEIRS]);
});
