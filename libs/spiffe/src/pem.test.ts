import { generateKeyPairSync } from 'node:crypto';
import { TestCa } from '@keybound/testing';
import { expect, test } from 'vitest';
import { encode, readSequence, Tag } from './der.js';
import { certificatesToPem, parseCertificates, parsePrivateKey } from './pem.js';

const { svid, privateKey } = await (await TestCa.create()).issue('spiffe://example.org/a');
const pem = certificatesToPem(svid.chain);
const keyPem = (type, options = {}) => privateKey.export({ format: 'pem', type, ...options });

test.each([
  [
    'text around the blocks',
    `Bag Attributes\n  friendlyName: a\n${pem.replace('-----\n-----', '-----\nsubject=O=a\n-----')}the end`,
  ],
  ['indentation', pem.replace(/^/gm, '    ')],
  ['one long line', pem.replaceAll('\n', '')],
  ['a copy that is commented out', pem.replace(/^/gm, '# ') + '\n' + pem],
  ['a key in between', keyPem('pkcs8') + pem],
])('certificates read the same with %s', (_, text) => {
  expect(certificatesToPem(parseCertificates(text, 'f'))).toBe(pem);
});

test.each([
  ['nothing', '', 'has no "BEGIN CERTIFICATE" block: it is empty'],
  ['every line commented out', pem.replace(/^/gm, '  #'), 'that is not commented out'],
  ['only a BEGIN line commented out', `;${pem}`, 'has no BEGIN line'],
  ['a key alone', keyPem('pkcs8'), 'but a "BEGIN PRIVATE KEY" one'],
  ['a root with trust settings', pem + pem.replaceAll(' CERT', ' TRUSTED CERT'), 'convert it with "openssl x509"'],
  ['a last block that is cut short', pem.slice(0, -100), 'block 2 has no matching END line'],
  ['a first block that has lost its start', pem.slice(1), 'has no BEGIN line'],
  ['a missing line', pem.split('\n').toSpliced(3, 1).join('\n'), 'certificate 1 is damaged'],
])('a file with %s is refused by name', (_, text, message) => {
  expect(() => parseCertificates(text, 'ca.crt')).toThrow(new RegExp(`^ca.crt.*${message}`));
});

test('PKCS#8, SEC1 and PKCS#1 keys are read', () => {
  const parameters = '-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n';
  expect(parsePrivateKey(keyPem('pkcs8'), 'f').equals(privateKey)).toBe(true);
  expect(parsePrivateKey(parameters + keyPem('sec1') + pem, 'f').equals(privateKey)).toBe(true);
  const rsa = generateKeyPairSync('rsa', { modulusLength: 1024 }).privateKey;
  expect(parsePrivateKey(rsa.export({ format: 'pem', type: 'pkcs1' }), 'f').equals(rsa)).toBe(true);
});

test.each(['pkcs8', 'sec1'])('an encrypted %s key is refused with the remedy', (type) => {
  expect(() => parsePrivateKey(keyPem(type, { cipher: 'aes-256-cbc', passphrase: 'secret' }), 'f')).toThrow(
    /encrypted.*openssl pkey/,
  );
});

test('a key whose secret is too long for its curve is refused', () => {
  const members = readSequence(privateKey.export({ format: 'der', type: 'sec1' })).map(({ encoded }) => encoded);
  const der = encode(Tag.sequence, ...members.with(1, encode(Tag.octetString, Buffer.alloc(40, 1))));
  const text = `-----BEGIN EC PRIVATE KEY-----\n${der.toString('base64')}\n-----END EC PRIVATE KEY-----\n`;
  expect(() => parsePrivateKey(text, 'f')).toThrow('the private key is damaged');
});

test('two keys are ambiguous', () => {
  expect(() => parsePrivateKey(keyPem('pkcs8') + keyPem('sec1'), 'f')).toThrow('more than one');
});
