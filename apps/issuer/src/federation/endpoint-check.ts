import type { ResourceOf } from '@keybound/resources';
import {
  authenticateServer,
  parseCertificates,
  serverIdentityCheck,
  SpiffeId,
  trustAnchorsToPem,
  type BundleSource,
} from '@keybound/spiffe';
import type { ServerCheck } from '@keybound/protocol/discovery';
import type { Clock } from '@keybound/timing';

/** The check that a bundle endpoint's profile asks for: SPIFFE Federation, section 5.2. */
export function endpointCheck(
  spec: ResourceOf<'FederatedTrustDomain'>['spec'],
  bundles: BundleSource,
  clock: Clock,
): ServerCheck {
  if (spec.bundleEndpointProfile === 'https_web') return webCheck(spec.caCertificates);
  return spiffeCheck(SpiffeId.parse(spec.endpointSpiffeId ?? ''), bundles, clock);
}

export function webCheck(caCertificates: string | undefined): ServerCheck {
  return caCertificates === undefined
    ? {}
    : { ca: trustAnchorsToPem(parseCertificates(caCertificates, 'caCertificates')) };
}

function spiffeCheck(expected: SpiffeId, bundles: BundleSource, clock: Clock): ServerCheck {
  const bundle = bundles.bundleFor(expected.trustDomain);
  if (!bundle) throw new Error(`the endpoint's ID is in ${expected.trustDomain}, which is not federated`);
  // Given no `ca`, Node would trust the public web's roots instead.
  if (bundle.roots.length === 0) {
    throw new Error(`${bundle.trustDomain} has no roots to check the endpoint with; give it a new bootstrapBundle`);
  }
  return {
    ca: trustAnchorsToPem(bundle.roots),
    checkServerIdentity: serverIdentityCheck((certificate) => {
      authenticateServer(certificate, bundle, (id) => id.equals(expected), clock.now());
    }),
  };
}
