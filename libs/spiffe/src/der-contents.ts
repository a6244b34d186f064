import { createPrivateKey, type KeyObject, type X509Certificate } from 'node:crypto';
import { parseDerCertificate } from './der-certificate.js';
import { contentsOf, readElements, readSequence, Tag } from './der.js';
import { CERTIFICATE, ENCRYPTED_KEY, kindOfBytes, PRIVATE_KEY } from './file-kinds.js';
import { SpiffeError } from './spiffe-error.js';

const SIGNED_DATA = '2a864886f70d010702';

/** One certificate, or every certificate of a PKCS#7 file (.p7b). `name` says in errors where the bytes came from. */
export function parseDerCertificates(der: Buffer, name: string): X509Certificate[] {
  try {
    return (certificatesOfPkcs7(der) ?? [der]).map((each) => parseDerCertificate(each));
  } catch (cause) {
    throw unexpected(der, name, CERTIFICATE, cause);
  }
}

/** A private key as PKCS#8, SEC1 or PKCS#1. */
export function parseDerPrivateKey(der: Buffer, name: string): KeyObject {
  let cause: unknown;
  for (const type of ['pkcs8', 'sec1', 'pkcs1'] as const) {
    try {
      const key = createPrivateKey({ key: der, format: 'der', type });
      // OpenSSL reads EC keys that it cannot write or use, such as one whose secret is longer than its curve allows.
      key.export({ format: 'der', type: 'pkcs8' });
      return key;
    } catch (error) {
      cause ??= error;
    }
  }
  throw unexpected(der, name, PRIVATE_KEY, cause);
}

// RFC 5652 section 5.1. Such a file is only a wrapper for certificates, so no signature in it is checked.
function certificatesOfPkcs7(der: Buffer): Buffer[] | undefined {
  const [type, content] = readSequence(der);
  if (type?.tag !== Tag.oid || type.contents.toString('hex') !== SIGNED_DATA) return undefined;
  const certificates = readSequence(contentsOf(content, Tag.context0)).find(({ tag }) => tag === Tag.context0);
  const elements = readElements(contentsOf(certificates, Tag.context0));
  return elements.length > 0 ? elements.map(({ encoded }) => encoded) : undefined;
}

function unexpected(der: Buffer, name: string, wanted: string, cause: unknown): SpiffeError {
  const kind = kindOfBytes(der) ?? wanted;
  const contrast = kind === ENCRYPTED_KEY && wanted === PRIVATE_KEY ? '' : `not ${wanted}, but `;
  const problem = kind === wanted ? 'is damaged' : `is ${contrast}${kind}`;
  return new SpiffeError('invalid_pem', `${name} ${problem}`, { cause });
}
