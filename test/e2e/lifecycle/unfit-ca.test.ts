import { assembleChain, checkChain, tryCa } from '@keybound/pki';
import { readCertificates, readPrivateKey, SpiffeId } from '@keybound/spiffe';
import { DAY } from '@keybound/timing';
import { expect, test } from 'vitest';
import { CA_EXTENSIONS, makeCa, openssl, save } from './authority-support.js';

const [CA, USAGE] = CA_EXTENSIONS;
const id = SpiffeId.parse('spiffe://example.org/keybound/issuer');
const root = makeCa('Root');

async function examine({ keyFile, pem }, above = root.pem, now = Date.now()) {
  const key = await readPrivateKey(keyFile);
  const chain = assembleChain(await readCertificates(save(pem + above)), key);
  checkChain(chain, now);
  await tryCa(chain, key, { id, hosts: ['localhost'], now });
  return chain.length;
}

const under = (parent, ...extensions) => makeCa('Mesh', { parent, extensions });

test.each(['P-256', 'P-384', 'RSA', 'Ed25519'])('a %s key serves, in PEM or DER', async (key) => {
  const ca = makeCa('Mesh', { parent: root, key });
  expect(await examine(ca)).toBe(2);
  expect(await examine({ ...ca, keyFile: save(openssl('pkey', '-in', ca.keyFile, '-outform', 'DER')) })).toBe(2);
});

test('name constraints that allow the trust domain are fine', async () => {
  expect(await examine(under(root, CA, USAGE, 'nameConstraints=critical,permitted;URI:example.org'))).toBe(2);
});

test.each([
  ['is not a CA certificate', ['basicConstraints=CA:FALSE']],
  ['lacks the key usage keyCertSign', [CA, 'keyUsage=digitalSignature']],
  ['has pathlen:0, and needs 1 or more', [`${CA},pathlen:0`, USAGE]],
  ['lacks serverAuth or clientAuth', [CA, USAGE, 'extendedKeyUsage=serverAuth']],
  ['permitted subtree violation', [CA, USAGE, 'nameConstraints=critical,permitted;URI:other.test']],
  ['permitted subtree violation', [CA, USAGE, 'nameConstraints=critical,permitted;DNS:corp.test']],
  ['unhandled critical extension', [CA, USAGE, '1.2.3.4=critical,ASN1:NULL']],
])('refused: %s', async (cause, extensions) => {
  await expect(examine(under(root, ...extensions))).rejects.toThrow(cause);
});

test('so is a fault further up, in the key, or in the time', async () => {
  const fit = under(root, CA, USAGE);
  const narrow = makeCa('Narrow', { extensions: [`${CA},pathlen:1`, USAGE] });
  await expect(examine(under(narrow, CA, USAGE), narrow.pem)).rejects.toThrow(/Narrow" has pathlen:1, and needs 2/);
  await expect(examine(fit, '')).rejects.toThrow(/the chain stops at .*Mesh"; add .*Root"/);
  await expect(examine(fit, makeCa('Root').pem)).rejects.toThrow('the chain stops at');
  await expect(examine(makeCa('Weak', { key: 'RSA-1024' }))).rejects.toThrow('RSA of 2048');
  const encrypted = save(openssl('pkey', '-in', fit.keyFile, '-aes256', '-passout', 'pass:example'));
  await expect(examine({ ...fit, keyFile: encrypted })).rejects.toThrow('the key is encrypted');
  await expect(examine(fit, root.pem, Date.now() + 31 * DAY)).rejects.toThrow('expired at');
  await expect(examine(fit, root.pem, Date.now() - DAY)).rejects.toThrow('is not valid until');
});
