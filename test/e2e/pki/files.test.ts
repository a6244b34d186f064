import { readCertificates, readPrivateKey } from '@keybound/spiffe';
import { expect, test } from 'vitest';
import { fingerprints, openssl, save } from '../lifecycle/authority-support.js';
import { certify } from './scene.js';

const root = certify('Root');
const { certFile, keyFile, chain } = certify('Mesh', { parent: root });
const DER = ['-outform', 'DER'];
const p7b = (...args) => openssl('crl2pkcs7', '-nocrl', '-certfile', certFile, '-certfile', root.certFile, ...args);
const labelled = (der) => `-----BEGIN CERTIFICATE-----\r\n${der.toString('base64')}\r\n-----END CERTIFICATE-----\r\n`;
const config = save(`[ca]\ndefault_ca=a\n[a]\ndatabase=${save('')}\ndefault_md=sha256\ndefault_crl_days=1\n`);
const crl = save(openssl('ca', '-gencrl', '-config', config, '-cert', certFile, '-keyfile', keyFile));

test.each([
  ['in DER', p7b(...DER)],
  ['in PEM', p7b()],
  ['in bare base64', p7b(...DER).toString('base64')],
  ['labelled CERTIFICATE', labelled(p7b(...DER))],
])('a .p7b %s is read', async (_, contents) => {
  expect(fingerprints(await readCertificates(save(contents)))).toEqual(fingerprints(chain));
});

test.each([
  ['a certificate request', ['req', '-new', '-key', keyFile, '-subj', '/CN=a']],
  ['a certificate revocation list', ['crl', '-in', crl]],
  ['a public key', ['pkey', '-in', keyFile, '-pubout']],
  ['encrypted', ['pkcs8', '-topk8', '-in', keyFile, '-passout', 'pass:example']],
])('%s is named in PEM, in DER and under a wrong label', async (kind, args) => {
  const der = openssl(...args, ...DER);
  for (const contents of [openssl(...args), der]) await expect(readPrivateKey(save(contents))).rejects.toThrow(kind);
  for (const contents of [openssl(...args), der, labelled(der)]) {
    await expect(readCertificates(save(contents))).rejects.toThrow(kind);
  }
});

test('PKCS#12 and the keys of other tools are named', async () => {
  const p12 = openssl('pkcs12', '-export', '-in', certFile, '-inkey', keyFile, '-passout', 'pass:example');
  await expect(readCertificates(save(labelled(p12)))).rejects.toThrow('PKCS#12');
  for (const [contents, kind] of [
    [p12, 'PKCS#12'],
    [p12.toString('base64'), 'PKCS#12'],
    [
      labelled(Buffer.from('openssh-key-v1')).replaceAll('CERTIFICATE', 'OPENSSH PRIVATE KEY'),
      'an OpenSSH private key',
    ],
    ['ssh-ed25519 AAAAC3Nza a@b', 'an SSH public key'],
    ['{"kty":"EC"}', 'a JSON Web Key'],
  ]) {
    for (const read of [readCertificates, readPrivateKey]) await expect(read(save(contents))).rejects.toThrow(kind);
  }
});
