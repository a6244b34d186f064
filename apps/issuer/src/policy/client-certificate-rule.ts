import type { X509Certificate } from 'node:crypto';
import { svidIn } from '@keybound/protocol';
import type { Problem, ResourceOf } from '@keybound/resources';
import { readCertificateFields, SpiffeError, type TrustDomain } from '@keybound/spiffe';
import { oauthClientOf } from './oauth-clients.js';

// An OAuthClient's `certificate` knows its client by a subject. An SVID is known by its SPIFFE ID, and its subject is
// the same for many workloads or chosen by them. So a rule that SVIDs meet would make any workload that client.

/** The subject of every SVID that Keybound signs, whatever CA it is under. */
const SVID_SUBJECT = 'O=Keybound';
const REMEDY = 'give the client a certificate from a CA of its own, or use jwks';

/** What can be told from the resource alone. {@link isWorkloadCertificate} covers the rest. */
export function certificateRuleProblems(resource: ResourceOf<'OAuthClient'>): Problem[] {
  const { authentication } = oauthClientOf(resource);
  if (authentication.method !== 'tls_client_auth') return [];
  if (authentication.subject === SVID_SUBJECT) {
    const message = `is the subject of every workload's certificate; ${REMEDY}`;
    return [{ field: 'spec.certificate.subject', message }];
  }
  const position = authentication.authorities.findIndex(signsSvids);
  if (position < 0) return [];
  const message = `certificate ${position + 1} is the CA of a SPIFFE trust domain, which signs for any workload; ${REMEDY}`;
  return [{ field: 'spec.certificate.caCertificates', message }];
}

/** Whether a certificate that `signer` signed is a workload's, of this mesh or of another, and so no OAuthClient's. */
export function isWorkloadCertificate(
  certificate: X509Certificate,
  signer: X509Certificate,
  isFederated: (domain: TrustDomain) => boolean,
): boolean {
  const svid = svidIn(certificate);
  return svid !== undefined && (signsSvids(signer) || isFederated(svid.id.trustDomain));
}

// X509-SVID standard, section 3.2. Each CA that Keybound makes has such a name, under the user's own CA too.
function signsSvids(authority: X509Certificate): boolean {
  try {
    return readCertificateFields(authority).uris.some((uri) => uri.startsWith('spiffe://'));
  } catch (error) {
    if (error instanceof SpiffeError) return false;
    throw error;
  }
}
