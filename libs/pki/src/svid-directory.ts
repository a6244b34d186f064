import type { KeyObject, X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { createFolder, readText, replaceFiles } from '@keybound/files';
import {
  Bundle,
  certificatesToPem,
  credentialOf,
  parseCertificates,
  parsePrivateKey,
  privateKeyToPem,
  readCertificates,
  readPrivateKey,
  X509Svid,
  type Credential,
} from '@keybound/spiffe';

/** What the three files of a `kubernetes.io/tls` Secret hold. */
export interface SvidFiles {
  readonly credential: Credential;
  readonly bundle: Bundle;
}

/**
 * Reads ca.crt, and either tls.crt and tls.key or a pod certificate's credentialbundle.pem. It fails with
 * `key_mismatch` if it caught a writer between two files. Whether the SVID is still valid is left to the caller.
 */
export async function readSvidDirectory(directory: string): Promise<SvidFiles> {
  const [chain, key] = await readChainAndKey(directory);
  const svid = X509Svid.parse(chain);
  return {
    credential: credentialOf(svid, key),
    bundle: new Bundle(svid.id.trustDomain, await readCertificates(join(directory, 'ca.crt'))),
  };
}

async function readChainAndKey(directory: string): Promise<[X509Certificate[], KeyObject]> {
  const both = join(directory, 'credentialbundle.pem');
  if (!existsSync(both)) {
    return [await readCertificates(join(directory, 'tls.crt')), await readPrivateKey(join(directory, 'tls.key'))];
  }
  // Read once, so that the key and the chain are from the same version of the file.
  const text = await readText(both);
  return [parseCertificates(text, both), parsePrivateKey(text, both)];
}

export function svidFiles({ credential, bundle }: SvidFiles): Record<'ca.crt' | 'tls.key' | 'tls.crt', string> {
  return {
    'ca.crt': certificatesToPem(bundle.roots),
    'tls.key': privateKeyToPem(credential.privateKey),
    'tls.crt': certificatesToPem(credential.svid.chain),
  };
}

/** All three files are written before any is replaced, so a full disk leaves a pair that matches. The key is private. */
export async function writeSvidDirectory(directory: string, files: SvidFiles): Promise<void> {
  await createFolder(directory);
  await replaceFiles(
    Object.entries(svidFiles(files)).map(([name, contents]) => {
      return { path: join(directory, name), contents, mode: name === 'tls.key' ? 0o600 : 0o644 };
    }),
  );
}
