import { createPrivateKey, X509Certificate } from 'node:crypto';
import { createIntermediate, generateKeyPair, LeafSigner } from '@keybound/pki';
import { credentialOf, SpiffeId, X509Svid } from '@keybound/spiffe';
import { HOUR } from '@keybound/timing';
import { CA_EXTENSIONS, openssl, save } from '../lifecycle/authority-support.js';

export const [CA, USAGE] = CA_EXTENSIONS;
export const NO_KEY_IDS = ['subjectKeyIdentifier=none', 'authorityKeyIdentifier=none'];
const KEY_IDS = ['subjectKeyIdentifier=hash', 'authorityKeyIdentifier=keyid'];
const nameOf = (extension) => extension.split('=')[0];

/** A sound CA from openssl, but for the `extensions` that replace or add to its own. Its `chain` leads to the root. */
export function certify(
  name,
  { parent = undefined, extensions = [], curve = 'P-256', key = undefined, args = [] } = {},
) {
  const keyPem = key ?? String(openssl('genpkey', '-algorithm', 'EC', '-pkeyopt', `ec_paramgen_curve:${curve}`));
  const keyFile = save(keyPem);
  const lines = new Map([CA, USAGE, ...KEY_IDS, ...extensions].map((line) => [nameOf(line), line]));
  const config = save(`[ca]\n${[...lines.values()].filter((line) => line.includes('=')).join('\n')}\n[dn]\nO=Other\n`);
  const pem = String(
    openssl(
      ...['req', '-x509', '-config', config, '-extensions', 'ca', '-subj', `/CN=${name}`, '-key', keyFile, ...args],
      ...(parent ? ['-CA', parent.certFile, '-CAkey', parent.keyFile] : []),
    ),
  );
  const certificate = new X509Certificate(pem);
  return { certificate, pem, keyPem, keyFile, certFile: save(pem), chain: [certificate, ...(parent?.chain ?? [])] };
}

/** An SVID under `ca`, made as the issuer makes one. */
export async function mintUnder(ca, uri = 'spiffe://example.org/a', hosts = []) {
  const [id, now] = [SpiffeId.parse(uri), Date.now()];
  const parent = { certificate: ca.certificate, privateKey: createPrivateKey(ca.keyPem) };
  const intermediate = await createIntermediate(parent, { trustDomain: id.trustDomain, now, notAfter: now + HOUR });
  const signer = new LeafSigner(intermediate.privateKey, [intermediate.certificate, ...ca.chain]);
  const { publicKey, privateKey } = await generateKeyPair();
  const key = { spki: publicKey.export({ format: 'der', type: 'spki' }) };
  const { der } = signer.sign({ id, key, hosts, now, ttlMs: HOUR });
  const svid = X509Svid.parse([der, intermediate.certificate, ...ca.chain.slice(0, -1)]);
  return { signer, ...credentialOf(svid, privateKey) };
}
