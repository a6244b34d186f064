export { allowAny, allowIds, IdPattern, type Authorizer } from './authorizer.js';
export { Bundle, BundleSet, type BundleSource, type JwtKey } from './bundle.js';
export {
  parseBundleDocument,
  parseBundleText,
  toBundleDocument,
  toJwtKeySet,
  type BundleDocument,
} from './bundle-document.js';
export { domainsOf, readCaFields } from './ca-fields.js';
export { readCertificateFields } from './certificate-fields.js';
export { parseDerCertificate } from './der-certificate.js';
export { parseDerCertificates } from './der-contents.js';
export {
  CertificateHeader,
  PROXY_FORMATS,
  type ForwardedCertificate,
  type ProxyFormat,
} from './forwarded/certificate-header.js';
export { certificatesToPem, parseCertificates, parsePrivateKey, privateKeyToPem } from './pem.js';
export { readCertificates, readPrivateKey, unwrapCredentialFile } from './pem-files.js';
export { SCOPE_CHARACTER } from './scope.js';
export { canonicalSerial, lineOf } from './serial.js';
export { SpiffeError } from './spiffe-error.js';
export { SpiffeId, TrustDomain, type Workload } from './spiffe-id.js';
export { clientTlsOptions, serverIdentityCheck, serverTlsOptions, type ClientTlsOptions } from './tls-options.js';
export { authenticatePeer, authenticateServer } from './tls-peer.js';
export { comparableName, trustAnchorsToPem } from './trust-anchors.js';
export { credentialOf, MAX_CHAIN_LENGTH, thumbprintOf, X509Svid, type Credential } from './x509-svid.js';
export { rawHeaderValues } from './raw-headers.js';
