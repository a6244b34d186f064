import type { GetStatusResponse } from '@keybound/protocol';
import { keyOf, type Resource } from '@keybound/resources';
import { formatDuration, MINUTE, parseDuration, SECOND } from '@keybound/timing';
import type { IssuerSettings } from '../settings.js';

type Settings = Pick<IssuerSettings, 'svidTtl' | 'tokenTtl'>;

// What is left of each when it is renewed at the latest. Dates are in whole seconds. The rest of each margin is for the
// first attempt after the outage and, with a certificate, for the kubelet to bring a pod its Secret.
const ofCertificate = (ttlMs: number) => 0.45 * ttlMs - SECOND - Math.min(ttlMs / 20, 2 * MINUTE);
const ofToken = (ttlMs: number) => 0.5 * ttlMs - 2 * SECOND - Math.min(ttlMs / 20, 10 * SECOND);

/** Goes by the defaults, and by every resource that asks for a shorter lifetime. */
export function survivableOutage(
  { svidTtl, tokenTtl }: Settings,
  resources: Iterable<Resource>,
): GetStatusResponse['survivableOutage'] {
  let least = { ms: ofToken(tokenTtl), limitedBy: `--token-ttl ${formatDuration(tokenTtl)}` };
  const consider = (ms: number, name: () => string) => {
    if (ms < least.ms) least = { ms, limitedBy: name() };
  };
  consider(ofCertificate(svidTtl), () => `--svid-ttl ${formatDuration(svidTtl)}`);
  for (const resource of resources) {
    const { kind, spec } = resource;
    if (kind === 'WorkloadIdentity' && spec.ttl !== undefined) {
      consider(ofCertificate(parseDuration(spec.ttl)), () => `the ttl of ${keyOf(resource)}`);
    } else if (kind === 'AccessPolicy' && spec.tokenTtl !== undefined) {
      consider(ofToken(parseDuration(spec.tokenTtl)), () => `the tokenTtl of ${keyOf(resource)}`);
    }
  }
  return { seconds: Math.max(Math.floor(least.ms / SECOND), 0), limitedBy: least.limitedBy };
}
