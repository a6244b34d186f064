import { RevocationList, type TrustFeed } from '@keybound/protocol';
import { systemClock } from '@keybound/timing';
import { verifierOn } from '@keybound/verify/internal';
import type { Identity } from './identity.js';
import { LiveIdentity } from './live-identity.js';
import type { Revocations } from './revocations.js';
import { resolveOptions, type IdentityOptions } from './options.js';
import { startRotation } from './rotation.js';
import { resolveWorkloadApiOptions } from './workload-api/options.js';

/**
 * Resolves once the workload has a certificate and the issuer's roots and keys. If the issuer is away, they come from
 * `stateDir` or the pod's files. Without those it is tried until `startTimeoutMs`, as is one that has no WorkloadIdentity
 * for a `tokenFile` yet; any other failure rejects at once. The process stays alive until the identity closes.
 */
export async function loadIdentity(options: IdentityOptions = {}): Promise<Identity> {
  return (await startIdentity(options)).identity;
}

/** @param viewOf What the identity's own clients and servers see of the revocations. */
export async function startIdentity(
  options: IdentityOptions,
  viewOf: (revocations: RevocationList) => Revocations = (revocations) => revocations,
): Promise<{ readonly identity: Identity; readonly feed: TrustFeed | undefined }> {
  const settings = resolveWorkloadApiOptions(options, process.env) ?? resolveOptions(options, process.env);
  const { rotator, feed, errors } =
    'endpoint' in settings
      ? await (await import('./workload-api/start.js')).startFromWorkloadApi(settings, systemClock)
      : await startRotation(settings);
  const { dpop, outsideIssuers, proxy } = settings;
  const verifierOptions = { dpop, outsideIssuers, proxy, onError: errors.report };
  const verifier = feed && verifierOn(feed, rotator.current.credential.svid.id, systemClock, verifierOptions);
  return {
    identity: new LiveIdentity(rotator, verifier, errors, viewOf(feed?.revocations ?? new RevocationList())),
    feed,
  };
}
