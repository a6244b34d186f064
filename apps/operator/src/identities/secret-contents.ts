import type { ObjectName } from '@keybound/kubernetes';
import { svidFiles } from '@keybound/pki';
import { API_VERSION } from '@keybound/resources';
import { certificatesToPem, type Bundle, type Credential } from '@keybound/spiffe';
import { SEAL_ANNOTATION, sealOf, STORE_FILES, storeFiles, type SecretData } from './keystores.js';
import { urgentMark } from './pod-refresher.js';
import type { SecretSnapshot, SecretWrite } from './secret-step.js';
import { templatePatch } from './secret-template.js';
import { credentialIn, MANAGED_BY, TTL_ANNOTATION } from './secret-view.js';

type Entries = Readonly<Record<string, string | null>>;

/** A merge patch of a Secret, in which `null` removes a key. */
export interface SecretPatch {
  readonly metadata: { readonly labels: Entries; readonly annotations: Entries; readonly ownerReferences?: object[] };
  readonly data: Entries;
}

export interface Materials {
  readonly bundle: Bundle;
  /** For a step that issues. */
  readonly credential: Credential | undefined;
  /** What the Secret holds, for a step that builds stores around the key that is there. */
  readonly held: SecretData | undefined;
}

/** Everything that a step changes in a Secret, so that it takes one write. */
export async function patchFor(
  step: SecretWrite,
  { owner, terms, secret, template, password }: SecretSnapshot,
  { bundle, credential, held }: Materials,
  now: number,
): Promise<SecretPatch> {
  const pem = credential ? svidFiles({ credential, bundle }) : { 'ca.crt': certificatesToPem(bundle.roots) };
  const files = Object.fromEntries(Object.entries(pem).map(([file, text]) => [file, btoa(text)]));
  const { labels, annotations } = templatePatch(secret?.template, template);
  const stores = await storesPatch(step, { ...held, ...files }, bundle, password);
  const reference = { apiVersion: API_VERSION, kind: 'WorkloadIdentity', name: owner.name, uid: owner.uid };
  return {
    metadata: {
      labels: { ...labels, [MANAGED_BY.label]: MANAGED_BY.value },
      annotations: {
        ...annotations,
        ...stores?.annotations,
        ...(step.isUrgent && urgentMark(now)),
        [TTL_ANNOTATION]: String(terms.ttlSeconds),
      },
      ...(secret?.ownerUid === owner.uid ? {} : { ownerReferences: [{ ...reference, controller: true }] }),
    },
    data: { ...files, ...stores?.data },
  };
}

/** The Secret that the patch would make of nothing. */
export function newSecret(name: ObjectName, { metadata, data }: SecretPatch): object {
  // In a new object, the API server would take `null` for empty text.
  const annotations = Object.fromEntries(Object.entries(metadata.annotations).filter(([, value]) => value !== null));
  return { metadata: { ...name, ...metadata, annotations }, type: 'kubernetes.io/tls', data };
}

async function storesPatch(
  { stores }: SecretWrite,
  pem: SecretData,
  { roots }: Bundle,
  password: SecretSnapshot['password'],
): Promise<{ readonly annotations: Entries; readonly data: Entries } | undefined> {
  if (stores === 'remove')
    return { annotations: { [SEAL_ANNOTATION]: null }, data: Object.fromEntries(STORE_FILES.map((f) => [f, null])) };
  if (stores === 'leave' || typeof password !== 'string') return undefined;
  const data = await storeFiles(credentialIn(pem), roots, password);
  return { annotations: { [SEAL_ANNOTATION]: sealOf({ ...pem, ...data }, password) }, data };
}
