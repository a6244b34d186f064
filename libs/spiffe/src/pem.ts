import type { KeyObject, X509Certificate } from 'node:crypto';
import { parseDerCertificates, parseDerPrivateKey } from './der-contents.js';
import { kindOfContainer, kindOfLabel, kindOfText } from './file-kinds.js';
import { SpiffeError } from './spiffe-error.js';

interface PemBlock {
  readonly label: string;
  readonly body: string;
}

const KEY_LABELS = ['PRIVATE KEY', 'EC PRIVATE KEY', 'RSA PRIVATE KEY'];
// Active Directory Certificate Services labels PKCS#7 as CERTIFICATE, so each of these may hold either.
const CERTIFICATE_LABELS = ['CERTIFICATE', 'PKCS7', 'CMS', 'PKCS #7 SIGNED DATA'];
// Other blocks that hold certificates. Passing over one would silently drop a root.
const UNREAD_LABELS = ['TRUSTED CERTIFICATE', 'X509 CERTIFICATE', 'X.509 CERTIFICATE'];

/** Every certificate in `text`, in order; there must be at least one. `name` says in errors where it came from. */
export function parseCertificates(text: string, name: string): X509Certificate[] {
  const all = blocksOf(text, name);
  const unread = all.find(({ label }) => UNREAD_LABELS.includes(label));
  if (unread) throw invalid(`${name} has a "BEGIN ${unread.label}" block; convert it with "openssl x509"`);
  const blocks = all.filter(({ label }) => CERTIFICATE_LABELS.includes(label));
  if (blocks.length === 0) throw missing('CERTIFICATE', text, all, name);
  return blocks.flatMap(({ body }, index) =>
    parseDerCertificates(Buffer.from(body, 'base64'), `${name}: certificate ${index + 1}`),
  );
}

/** The one private key in `text`, as PKCS#8, SEC1 or PKCS#1. */
export function parsePrivateKey(text: string, name: string): KeyObject {
  const all = blocksOf(text, name);
  const [block, ...others] = all.filter(({ label }) => label.endsWith('PRIVATE KEY'));
  if (!block) throw missing('PRIVATE KEY', text, all, name);
  if (others.length > 0) throw invalid(`${name} has more than one private key`);
  if (block.label.startsWith('ENCRYPTED') || block.body.includes('Proc-Type')) {
    throw invalid(`${name}: the key is encrypted; decrypt it with "openssl pkey"`);
  }
  if (!KEY_LABELS.includes(block.label)) {
    const kind = kindOfLabel(block.label) ?? `a "BEGIN ${block.label}" block; give the key as PKCS#8`;
    throw invalid(`${name} holds ${kind}`);
  }
  return parseDerPrivateKey(Buffer.from(block.body, 'base64'), `${name}: the private key`);
}

export function certificatesToPem(certificates: readonly X509Certificate[]): string {
  return certificates.map((certificate) => certificate.toString()).join('');
}

export function privateKeyToPem(key: KeyObject): string {
  return key.export({ format: 'pem', type: 'pkcs8' }).toString();
}

// As lax as RFC 7468 section 2 allows: text around blocks and white space inside them are ignored. A block that is
// cut short at either end is an error, because skipping it would silently drop a root or shorten a chain.
function blocksOf(commented: string, name: string): PemBlock[] {
  // Decoding base64 skips "#", so a root that was commented out would otherwise still be trusted.
  const text = commented.replace(/^[ \t]*[#;].*/gm, '');
  const [, ...starts] = text.split('-----BEGIN ');
  if (text.split('-----END ').length - 1 > starts.length) throw invalid(`${name}: a PEM block has no BEGIN line`);
  return starts.map((rest, index) => {
    const label = /^([A-Z0-9 #.]{1,64})-----/.exec(rest)?.[1];
    const end = label === undefined ? -1 : rest.indexOf(`-----END ${label}-----`);
    if (label === undefined || end < 0) throw invalid(`${name}: PEM block ${index + 1} has no matching END line`);
    // PEM that was copied out of JSON or a .env file has its line breaks spelled out.
    return { label, body: rest.slice(label.length + '-----'.length, end).replace(/\\[rn]/g, '') };
  });
}

function missing(label: string, text: string, [other]: readonly PemBlock[], name: string): SpiffeError {
  const problem = `${name} has no "BEGIN ${label}" block`;
  if (other) {
    const kind = kindOfLabel(other.label) ?? kindOfContainer(Buffer.from(other.body, 'base64'));
    return invalid(
      `${problem}, but a "BEGIN ${other.label}" one${kind ? `: it is ${kind}` : '; is it the right file?'}`,
    );
  }
  if (text.includes('-----BEGIN ')) return invalid(`${problem} that is not commented out`);
  const kind = text.trim() === '' ? 'empty' : kindOfText(text);
  return invalid(kind ? `${problem}: it is ${kind}` : problem);
}

function invalid(message: string): SpiffeError {
  return new SpiffeError('invalid_pem', message);
}
