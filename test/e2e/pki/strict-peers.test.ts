// What the issuer predicts of a CA or a name is compared with what Go and strict OpenSSL then do.
import { execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { flawsOf, isMistakenFor, whyUnreadable } from '@keybound/pki';
import { certificatesToPem, TrustDomain } from '@keybound/spiffe';
import { scratchFolder } from '@keybound/testing';
import { expect, test } from 'vitest';
import { openssl, save } from '../lifecycle/authority-support.js';
import { certify, mintUnder, NO_KEY_IDS } from './scene.js';

const verifier = join(scratchFolder(), 'verify');
execFileSync('go', ['build', '-o', verifier, join(import.meta.dirname, 'verify.go')]);

const goAccepts = ({ svid }, ca) =>
  String(execFileSync(verifier, [save(certificatesToPem([...svid.chain, ca.chain.at(-1)]))])) === 'ok\n';

function opensslAccepts({ svid }, roots, ...flags) {
  const chain = save(certificatesToPem(svid.chain));
  const args = ['verify', ...flags, '-CAfile', save(certificatesToPem(roots)), '-untrusted', chain, chain];
  return spawnSync('openssl', args).status === 0;
}

const root = certify('Root');
const rsaRoot = certify('RSA', { key: String(openssl('genrsa', '2048')) });
const pss = (salt) => ['-sigopt', 'rsa_padding_mode:pss', '-sigopt', `rsa_pss_saltlen:${salt}`];
const constrained = (rules) => ({ parent: root, extensions: [`nameConstraints=critical,${rules}`] });

test.each([
  ['nothing wrong', '', { parent: root }],
  ['a P-521 root', '', { parent: certify('Root', { curve: 'P-521' }) }],
  ['the usual RSA-PSS', '', { parent: rsaRoot, args: pss(32) }],
  ['a permitted URI', '', constrained('permitted;URI:example.org')],
  ['a root without key identifiers', 'Python', { extensions: NO_KEY_IDS }],
  ['no authority key identifier', 'Python', { parent: root, extensions: NO_KEY_IDS.slice(1) }],
  ['no key usage', 'Python', { extensions: ['keyUsage'] }],
  ['basic constraints that are not critical', 'Python', { extensions: ['basicConstraints=CA:TRUE'] }],
  ['a negative serial', 'Go', { args: ['-set_serial', '-5'] }],
  ['a Brainpool root', 'Go', { parent: certify('Root', { curve: 'brainpoolP256r1' }) }],
  ['SHA-224', 'Go', { parent: root, args: ['-sha224'] }],
  ['a long RSA-PSS salt', 'Go', { parent: rsaRoot, args: pss('max') }],
  ['a critical Netscape type', 'Go', { extensions: ['nsCertType=critical,sslCA'] }],
  ['a constraint with a final dot', 'Go', constrained('excluded;DNS:other.test.')],
  ['an excluded URI above the domain', 'Go', constrained('excluded;URI:org')],
  ['a constraint on directory names', 'Go', constrained('excluded;dirName:dn')],
])('a CA with %s is refused by: %s', async (_, peer, options) => {
  const ca = certify('Mesh', options);
  const credential = await mintUnder(ca);
  const flaws = flawsOf(ca.chain, credential.svid.id.trustDomain);
  expect([...new Set(flaws.map(({ message }) => message.split(' ')[0]))].join()).toBe(peer);
  expect(goAccepts(credential, ca)).toBe(peer !== 'Go');
  expect(opensslAccepts(credential, ca.chain.slice(-1), '-x509_strict')).toBe(peer !== 'Python');
});

const narrow = certify('Mesh', {
  parent: certify('Division', constrained('permitted;DNS:SVC,permitted;DNS:.corp.test,excluded;DNS:db.shop.svc')),
  extensions: ['nameConstraints=critical,permitted;IP:10.0.0.0/255.0.0.0,excluded;IP:10.9.0.0/255.255.0.0'],
});

test.each([
  ...['a.shop.svc', 'svc', 'a.corp.test', '*.corp.test', 'xdb.shop.svc', '*.svc', '10.1.2.3'].map((host) => [
    host,
    true,
  ]),
  ...['corp.test', 'asvc', 'db.shop.svc', 'a.db.shop.svc', '11.0.0.1', '10.9.0.1', '::1'].map((host) => [host, false]),
])('under name constraints, %s is allowed: %s', async (host, isAllowed) => {
  const credential = await mintUnder(narrow, undefined, [host]);
  expect(credential.signer.exclusionOf(host) === undefined).toBe(isAllowed);
  expect([goAccepts(credential, narrow), opensslAccepts(credential, [root.certificate])]).toEqual([
    isAllowed,
    isAllowed,
  ]);
});

test('a wildcard that could stand for an excluded name is excluded', async () => {
  expect((await mintUnder(narrow)).signer.exclusionOf('*.shop.svc')).toMatch(/is excluded by .*"CN=Division"/);
});

test.each(['corp.example', 'a_b', '10.0.0.1', 'corp.example.', 'a..b'])('the trust domain %s', async (name) => {
  const isAccepted = goAccepts(await mintUnder(root, `spiffe://${name}/a`), root);
  expect(whyUnreadable(TrustDomain.parse(name)) === undefined).toBe(isAccepted);
});

test.each([
  ['neither has a key identifier', NO_KEY_IDS, NO_KEY_IDS, true],
  ['the old one has none', NO_KEY_IDS, [], true],
  ['the new one has none', [], NO_KEY_IDS, true],
  ['both have the same', ['subjectKeyIdentifier=01'], ['subjectKeyIdentifier=01'], true],
  ['each has its own', [], [], false],
])('two roots of one name, where %s', async (_, before, after, isMistaken) => {
  const [old, next] = [certify('Root', { extensions: before }), certify('ROOT', { extensions: after })];
  expect(isMistakenFor(old.certificate, next.chain)).toBe(isMistaken);
  expect(opensslAccepts(await mintUnder(next), [old.certificate, next.certificate])).toBe(!isMistaken);
});
