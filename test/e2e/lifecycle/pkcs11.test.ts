import { execFileSync } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import { mkdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { eventually, scratchFolder } from '@keybound/testing';
import { expect, test } from 'vitest';
import { caJson, failedStart, fingerprints, keyChanges, makeCa, save, startIssuer } from './authority-support.js';

const PIN = 'pin-of-the-test';
const tokens = join(scratchFolder(), 'tokens');
mkdirSync(tokens);
const env = { SOFTHSM2_CONF: save(`directories.tokendir = ${tokens}\n`) };
const softhsm = (...args) =>
  execFileSync('softhsm2-util', [...args, '--pin', PIN], { env: { ...process.env, ...env } });
softhsm('--init-token', '--free', '--label', 'keybound', '--so-pin', 'officer');

const roots = Object.fromEntries(
  ['P-256', 'P-384', 'RSA'].map((key, index) => {
    const root = makeCa('Root', { key });
    softhsm('--import', root.keyFile, '--token', 'keybound', '--label', key, '--id', `0${index}`);
    return [key, root];
  }),
);

const flags = (key, label = key, token = 'keybound') => [
  ...['--ca-cert-file', roots[key].certFile, '--pkcs11-module', '/usr/lib/softhsm/libsofthsm2.so'],
  ...['--pkcs11-token', token, '--pkcs11-key-label', label],
];

test.each(['P-384', 'RSA'])('a %s root in the device signs, with the PIN from a variable', async (key) => {
  const issuer = await startIssuer({ args: flags(key), env: { ...env, KEYBOUND_PKCS11_PIN: PIN } });
  expect(fingerprints(await issuer.roots())).toEqual(fingerprints([roots[key].certificate]));
  await expect(issuer.token((await issuer.mint('shop/checkout')).credential, 'billing/payments')).resolves.toMatch(
    /^ey/,
  );
});

test('a key that asks for the PIN at each signature signs', async () => {
  const root = makeCa('Root');
  const { d } = createPrivateKey(root.keyPem).export({ format: 'jwk' });
  // softhsm2-util cannot set the attribute.
  const script = `
    const api = require('pkcs11js'), device = new api.PKCS11();
    device.load('/usr/lib/softhsm/libsofthsm2.so');
    device.C_Initialize();
    const slot = device.C_GetSlotList(true).find((each) => device.C_GetTokenInfo(each).label.trim() === 'keybound');
    const session = device.C_OpenSession(slot, api.CKF_SERIAL_SESSION | api.CKF_RW_SESSION);
    device.C_Login(session, api.CKU_USER, '${PIN}');
    const attributes = {
      CLASS: api.CKO_PRIVATE_KEY, KEY_TYPE: api.CKK_EC, LABEL: 'card', VALUE: Buffer.from('${d}', 'base64url'),
      EC_PARAMS: Buffer.from('06082a8648ce3d030107', 'hex'), TOKEN: true, PRIVATE: true, SIGN: true, ALWAYS_AUTHENTICATE: true,
    };
    device.C_CreateObject(session, Object.entries(attributes).map(([name, value]) => ({ type: api['CKA_' + name], value })));
    device.C_Finalize();`;
  execFileSync(process.execPath, ['-e', script], { env: { ...process.env, ...env } });
  const args = flags('P-256', 'card').with(1, root.certFile);
  const issuer = await startIssuer({ args, env: { ...env, KEYBOUND_PKCS11_PIN: PIN } });
  const { credential } = await issuer.mint('shop/checkout');
  expect(credential.svid.chain[1].verify(root.certificate.publicKey)).toBe(true);
});

test('while the device is away minting goes on and the status says why; then intermediates rotate again', async () => {
  const lives = ['--intermediate-ttl', '16s', '--svid-ttl', '8s', '--max-svid-ttl', '8s'];
  const issuer = await startIssuer({
    args: [...flags('P-256'), '--pkcs11-pin-file', save(`${PIN}\r\n`), ...lives],
    env,
  });
  renameSync(tokens, `${tokens}.away`);
  await issuer.process.logged('cannot rotate keys');
  await expect(issuer.mint('shop/checkout')).resolves.toHaveProperty('credential');
  expect((await caJson(issuer, 'status')).warnings.join()).toContain('cannot sign with the PKCS#11 module');
  const before = keyChanges(issuer, 'intermediate', 'active').length;
  renameSync(`${tokens}.away`, tokens);
  await eventually(() => expect(keyChanges(issuer, 'intermediate', 'active').length).toBeGreaterThan(before), 30_000);
  expect(issuer.process.stdout).not.toContain(PIN);
});

test.each([
  ['refused the PIN in KEYBOUND_PKCS11_PIN', flags('P-256'), 'not-the-pin'],
  ['no token labelled "other"', flags('P-256', 'P-256', 'other'), PIN],
  ['no private key labelled "other"', flags('P-256', 'other'), PIN],
  ["does not belong to the CA's certificate", flags('P-256').with(1, makeCa('Other').certFile), PIN],
])('a start is refused: %s', async (cause, args, pin) => {
  const { status, stdout, stderr } = await failedStart(args, { env: { ...env, KEYBOUND_PKCS11_PIN: pin } });
  expect([status, stderr]).toEqual([1, expect.stringContaining(cause)]);
  expect(stdout + stderr).not.toContain(pin);
});

test('a module that lacks its own configuration is named as such', async () => {
  const { status, stderr } = await failedStart(flags('P-256'), {
    env: { SOFTHSM2_CONF: join(tokens, 'missing.conf'), KEYBOUND_PKCS11_PIN: PIN },
  });
  expect([status, stderr]).toEqual([1, expect.stringContaining('SOFTHSM2_CONF')]);
});
