import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { scratchFolder, TestCa } from '@keybound/testing';
import { expect, test } from 'vitest';
import { readCertificates, readPrivateKey } from './pem-files.js';
import { privateKeyToPem } from './pem.js';

const { svid, privateKey } = await (await TestCa.create()).issue('spiffe://example.org/a');
const [leaf] = svid.chain;
const keyDer = (type, options = {}) => privateKey.export({ format: 'der', type, ...options });
const base64 = (contents) => Buffer.from(contents).toString('base64');

function save(contents) {
  const path = join(scratchFolder(), 'saved');
  writeFileSync(path, contents);
  return path;
}

test.each([
  ['by PowerShell', (pem) => Buffer.from(`\ufeff${pem.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['as a JSON string', (pem) => JSON.stringify(pem)],
  ['from a Secret, still in base64', (pem) => base64(pem)],
  ['as wrapped base64', (pem) => `${base64(pem).replace(/.{76}/g, '$&\r\n')}\r\n`],
  ['as DER', (_, der) => der],
  ['without BEGIN and END', (_, der) => base64(der)],
])('a certificate and a key that were saved %s read the same', async (_, form) => {
  expect((await readCertificates(save(form(String(leaf), leaf.raw)))).map(String)).toEqual([String(leaf)]);
  for (const type of ['pkcs8', 'sec1']) {
    expect((await readPrivateKey(save(form(privateKeyToPem(privateKey), keyDer(type))))).equals(privateKey)).toBe(true);
  }
});

test.each([
  ['is not a certificate', readCertificates, keyDer('pkcs8')],
  ['is not a certificate', readCertificates, Buffer.concat([leaf.raw, leaf.raw])],
  ['is compressed', readCertificates, gzipSync(String(leaf))],
  ['has no "BEGIN CERTIFICATE" block', readCertificates, base64('neither PEM nor DER')],
  ['is not a private key', readPrivateKey, leaf.raw],
  ['is an encrypted private key', readPrivateKey, keyDer('pkcs8', { cipher: 'aes-256-cbc', passphrase: 'a' })],
  ['is damaged', readCertificates, leaf.raw.subarray(0, -9)],
  ['is not a certificate, but a Java keystore', readCertificates, Buffer.from('feedfeed0000000200000001', 'hex')],
])('says that a file %s (%#)', async (cause, read, contents) => {
  const path = save(contents);
  await expect(read(path)).rejects.toThrow(`${path} ${cause}`);
});
