import { hash } from 'node:crypto';
import type { KubernetesObject, Secret } from '@keybound/kubernetes';
import { API_VERSION } from '@keybound/resources';
import {
  credentialOf,
  parseCertificates,
  parsePrivateKey,
  SpiffeError,
  X509Svid,
  type Bundle,
  type Credential,
} from '@keybound/spiffe';
import { keyTypeOf, type KeyType } from './key-maker.js';
import { SEAL_ANNOTATION, viewStores, type SecretData, type StoresView } from './keystores.js';
import { URGENT_ANNOTATION } from './pod-refresher.js';
import { appliedTemplate, type Template } from './secret-template.js';

/** Marks what the operator has made. It watches no other Secret. */
export const MANAGED_BY = { label: 'app.kubernetes.io/managed-by', value: 'keybound' };
/** The lifetime that was in force when the certificate was minted, which the CA's own end may have cut short. */
export const TTL_ANNOTATION = 'keybound.dev/ttl-seconds';

export interface CertificateView {
  readonly spiffeId: string;
  readonly dnsNames: readonly string[];
  readonly keyType: KeyType;
  readonly serial: string;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly chainPem: string;
}

/** What the operator remembers of a Secret. The private key is checked and let go. */
export interface SecretView extends KubernetesObject {
  /** The name of the WorkloadIdentity that controls it. */
  readonly owner: string | undefined;
  readonly ownerUid: string | undefined;
  /** Whether it has no owner of any kind. */
  readonly isOrphan: boolean;
  readonly isLabelled: boolean;
  /** Absent unless tls.crt is an SVID and tls.key is its key. */
  readonly certificate: CertificateView | undefined;
  readonly ttlSeconds: number;
  readonly caDigest: string;
  readonly template: Template;
  /** Absent unless the operator has put stores there. */
  readonly stores: StoresView | undefined;
  /** Changes with any of the operator's files. */
  readonly revision: string;
}

export function viewSecret({ metadata, data = {} }: Secret): SecretView {
  const { name, namespace, resourceVersion, ownerReferences, labels, annotations } = metadata;
  const [crt, ca] = [textOf(data, 'tls.crt'), textOf(data, 'ca.crt')];
  const owner = ownerReferences?.find(
    ({ controller, apiVersion, kind }) => controller && apiVersion === API_VERSION && kind === 'WorkloadIdentity',
  );
  const certificate = unlessInvalid(() => viewSvid(credentialIn(data).svid, crt));
  const stores = viewStores(annotations?.[SEAL_ANNOTATION], data);
  return {
    metadata: {
      name,
      namespace,
      resourceVersion,
      annotations: { [URGENT_ANNOTATION]: annotations?.[URGENT_ANNOTATION] },
    },
    owner: owner?.name,
    ownerUid: owner?.uid,
    isOrphan: !ownerReferences?.length,
    isLabelled: labels?.[MANAGED_BY.label] === MANAGED_BY.value,
    certificate,
    ttlSeconds: Number(annotations?.[TTL_ANNOTATION]),
    caDigest: digestOf(ca),
    template: appliedTemplate(metadata),
    stores,
    // A key that matches follows from the certificate, so nothing derived from a key need be published.
    revision: digestOf(`${certificate ? crt : 'damaged'}${ca}${stores?.contentsDigest ?? ''}`),
  };
}

export function digestOf(text: string): string {
  return hash('sha256', text).slice(0, 16);
}

const trust = new WeakMap<CertificateView, { readonly bundle: Bundle; readonly isTrusted: boolean }>();

/** Whether the chain leads to a current root. Parsed certificates are large, so only the answer is kept. */
export function isTrusted(certificate: CertificateView, bundle: Bundle): boolean {
  let known = trust.get(certificate);
  if (known?.bundle !== bundle) {
    const verify = () =>
      X509Svid.parse(parseCertificates(certificate.chainPem, 'tls.crt')).verify(bundle, certificate.notAfter - 1);
    trust.set(certificate, (known = { bundle, isTrusted: unlessInvalid(verify) !== undefined }));
  }
  return known.isTrusted;
}

/** @throws SpiffeError unless tls.crt is an SVID and tls.key is its key. */
export function credentialIn(data: SecretData): Credential {
  const svid = X509Svid.parse(parseCertificates(textOf(data, 'tls.crt'), 'tls.crt'));
  return credentialOf(svid, parsePrivateKey(textOf(data, 'tls.key'), 'tls.key'));
}

export function viewSvid(svid: X509Svid, chainPem: string): CertificateView {
  const { id, dnsNames, leaf, serial, notBefore, notAfter } = svid;
  const keyType = keyTypeOf(leaf.publicKey);
  return { spiffeId: id.toString(), dnsNames, keyType, serial, notBefore, notAfter, chainPem };
}

function textOf(data: SecretData, file: string): string {
  return Buffer.from(data[file] ?? '', 'base64').toString();
}

function unlessInvalid<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof SpiffeError) return undefined;
    throw error;
  }
}
