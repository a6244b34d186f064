import type { X509Certificate } from 'node:crypto';
import { bareToken } from '@keybound/files';
import {
  parseBundleDocument,
  parseCertificates,
  parseDerCertificates,
  TrustDomain,
  unwrapCredentialFile,
} from '@keybound/spiffe';
import { CommandError } from '../command.js';
import { paragraphs, section } from '../report.js';
import { inspectCertificates } from './certificates.js';
import type { Finding } from './finding.js';
import { inspectToken } from './token.js';

const JWT = /^ey[\w-]+\.[\w-]+\.[\w-]*$/;
// A bundle document does not name its trust domain, and nothing here depends on it.
const ANY_DOMAIN = TrustDomain.parse('unknown.invalid');

/** Recognises what a file holds by its contents, and describes it. */
export function inspect(bytes: Buffer, name: string, now: number): Finding {
  const contents = unwrapCredentialFile(bytes, name);
  if (typeof contents !== 'string') return certificateFile(parseDerCertificates(contents, name), 0, now);
  const text = contents.trim();
  if (text.startsWith('{')) return inspectJson(text, name, now);
  if (text.includes('-----BEGIN ')) {
    const privateKeys = text.match(/-----BEGIN [A-Z ]{0,32}PRIVATE KEY-----/g)?.length ?? 0;
    const isKeyAlone = privateKeys > 0 && !text.includes('-----BEGIN CERTIFICATE-----');
    return certificateFile(isKeyAlone ? [] : parseCertificates(text, name), privateKeys, now);
  }
  const token = bareToken(text);
  if (JWT.test(token)) return inspectToken(token, name, now);
  throw unrecognised(name, text === '' ? 'is empty' : undefined);
}

function inspectJson(text: string, name: string, now: number): Finding {
  let document: Record<string, unknown>;
  try {
    document = JSON.parse(text) as Record<string, unknown>;
  } catch {
    // The parser's own message would quote the file.
    throw unrecognised(name, 'is not valid JSON');
  }
  if (typeof document.access_token === 'string') return inspectToken(document.access_token, name, now);
  if (!Array.isArray(document.keys)) throw unrecognised(name);
  const { roots, sequence } = parseBundleDocument(ANY_DOMAIN, document);
  const otherKeys = document.keys.length - roots.length;
  const refreshHintSeconds =
    typeof document.spiffe_refresh_hint === 'number' ? document.spiffe_refresh_hint : undefined;
  const findings = inspectCertificates(roots, now);
  const summary = section('SPIFFE bundle', [
    ['Roots', roots.length === 0 ? 'none, so no X.509-SVID is trusted' : String(roots.length)],
    ['Other keys', otherKeys === 0 ? undefined : String(otherKeys)],
    ['Sequence', String(sequence)],
    ['Refresh hint', refreshHintSeconds === undefined ? undefined : `${refreshHintSeconds}s`],
  ]);
  return {
    json: { type: 'bundle', sequence, refreshHintSeconds, otherKeys, certificates: findings.map(({ json }) => json) },
    lines: paragraphs([summary, ...findings.map(({ lines }) => lines)]),
  };
}

function certificateFile(certificates: readonly X509Certificate[], privateKeys: number, now: number): Finding {
  const findings = inspectCertificates(certificates, now);
  const warning = privateKeys > 0 ? [['This file holds a private key, which is not shown. Keep it secret.']] : [];
  return {
    json: { type: 'certificates', privateKeys, certificates: findings.map(({ json }) => json) },
    lines: paragraphs([...findings.map(({ lines }) => lines), ...warning]),
  };
}

function unrecognised(name: string, reason = 'is not recognised'): CommandError {
  return new CommandError(`${name} ${reason}; give a PEM or DER certificate, a SPIFFE bundle in JSON, or a JWT`);
}
