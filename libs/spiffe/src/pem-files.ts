import type { KeyObject, X509Certificate } from 'node:crypto';
import { decodeText, readBytes, unwrapBase64 } from '@keybound/files';
import { parseDerCertificates, parseDerPrivateKey } from './der-contents.js';
import { kindOfBytes } from './file-kinds.js';
import { parseCertificates, parsePrivateKey } from './pem.js';

/** Every certificate of a PEM or PKCS#7 file, or the one of a DER file. */
export async function readCertificates(path: string): Promise<X509Certificate[]> {
  const contents = unwrapCredentialFile(await readBytes(path), path);
  return typeof contents === 'string' ? parseCertificates(contents, path) : parseDerCertificates(contents, path);
}

/** The one private key of a PEM or DER file. */
export async function readPrivateKey(path: string): Promise<KeyObject> {
  const contents = unwrapCredentialFile(await readBytes(path), path);
  return typeof contents === 'string' ? parsePrivateKey(contents, path) : parseDerPrivateKey(contents, path);
}

/** The file's DER as bytes, or else its text. PEM and DER can also be in base64, as a Kubernetes Secret shows them. */
export function unwrapCredentialFile(bytes: Buffer, name: string): Buffer | string {
  if (isBinary(bytes)) return bytes;
  const text = decodeText(bytes, name);
  const inner = unwrapBase64(text);
  if (inner && isBinary(inner)) return inner;
  return inner?.includes('-----BEGIN ') ? decodeText(inner, name) : text;
}

// No text starts with a SEQUENCE whose length has the long form. A short one, such as an Ed25519 key, is known by its members.
function isBinary(bytes: Buffer): boolean {
  const [tag, length = 0] = bytes;
  return (tag === 0x30 && length >= 0x80 && length <= 0x83) || kindOfBytes(bytes) !== undefined;
}
