import { RevocationList, type TrustFeed } from '@keybound/protocol';
import { BundleSet, SpiffeError, type Credential } from '@keybound/spiffe';
import { holdProcess, type Clock } from '@keybound/timing';
import { asError } from '@keybound/verify/internal';
import { ErrorReporter } from '../error-reporter.js';
import { startRotation } from '../rotation.js';
import { Rotator, type RotatorParts } from '../rotator.js';
import { firstCredential, withinStartTimeout } from '../start-up.js';
import { TokenIssuers } from '../tokens/token-issuers.js';
import type { WorkloadApiSettings } from './options.js';
import { WorkloadApiSource } from './workload-api-source.js';
import { isFinalRefusal, WorkloadApi } from './workload-api.js';

interface Started {
  readonly rotator: Rotator;
  /** Absent if there is no issuer. */
  readonly feed?: TrustFeed;
  readonly errors: ErrorReporter;
}

/** Resolves once the Workload API has given a certificate and the issuer, if there is one, its roots and keys. */
export async function startFromWorkloadApi(settings: WorkloadApiSettings, clock: Clock): Promise<Started> {
  const { endpoint, issuer, trustBundle, startTimeoutMs } = settings;
  const errors = new ErrorReporter();
  const onError = errors.report;
  // This ends only the start. A running service keeps asking, because its agent may yet be replaced.
  const refused = new AbortController();
  const api = new WorkloadApi(endpoint, (error) => {
    if (isFinalRefusal(asError(error))) refused.abort(error);
    onError(error);
  });
  // The clock's timers do not hold the process, which would otherwise exit in the middle of a retry.
  const releaseProcess = holdProcess();
  const shutDown = () => {
    releaseProcess();
    api.close();
  };

  try {
    const source = new WorkloadApiSource(api, clock);
    const advice = () =>
      `Check that an agent serves ${endpoint.address}, and that it has an identity for this workload`;
    // An agent that is cut off may hold only an expired certificate for now.
    const mayPass = (error: unknown) => error instanceof SpiffeError;
    const first = await withinStartTimeout({ startTimeoutMs, advice }, errors, refused.signal, (signal) =>
      firstCredential(source, { clock, mayPass, onError, signal }),
    );
    const roots = () => api.current?.bundle.roots ?? [];
    const origin = (feed: TrustFeed) => new WorkloadApiSource(api, clock, () => feed.current?.bundles);
    const started: Started =
      issuer === undefined
        ? { rotator: rotateWithoutIssuer(first, api, settings, { source, clock, onError }), errors }
        : await startRotation({ ...settings, issuer, trustBundle: trustBundle ?? roots, origin }, { clock, errors });
    started.rotator.onChange(() => {
      if (started.rotator.closed) shutDown();
    });
    return started;
  } catch (error) {
    shutDown();
    throw error;
  }
}

// The roots come from the stream, nothing is known to be revoked, and only federated issuers give tokens.
function rotateWithoutIssuer(
  first: Credential,
  api: WorkloadApi,
  { federatedIssuers, prefetch }: WorkloadApiSettings,
  parts: Omit<RotatorParts, 'issueToken' | 'revocations'>,
): Rotator {
  const explain = (domain: string) =>
    `the Workload API gave no roots for ${domain}; with SPIRE, add spiffe://${domain} to federatesWith in the ` +
    `registration entry of ${first.svid.id} (spire-server entry update -federatesWith); with a Keybound agent, apply a ` +
    'FederatedTrustDomain for it';
  const tokenIssuers = new TokenIssuers(undefined, federatedIssuers, api, explain);
  const rotator = new Rotator(first, api.current?.bundles ?? new BundleSet([]), {
    ...parts,
    ...tokenIssuers.parts,
    prefetch,
    revocations: new RevocationList(),
  });
  api.onChange(({ bundles }) => rotator.trust(bundles));
  tokenIssuers.serve(rotator);
  return rotator;
}
