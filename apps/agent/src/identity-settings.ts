import { UsageError } from '@keybound/daemon/settings';
import { PodMount } from '@keybound/protocol';
import { resolveOptions, type Settings } from '@keybound/sdk/internal';
import { DAY, SECOND } from '@keybound/timing';
import type { AgentSettings } from './settings.js';

/** The agent's flags as the SDK's settings. What they leave out is looked for where a pod has it. */
export function identitySettings(settings: AgentSettings, pod = new PodMount()): Settings {
  const { joinTokenFile, issuer = pod.issuer, trustBundle = pod.trustBundle, tokenFile = pod.find('token') } = settings;
  if (issuer === undefined) throw new UsageError('--issuer HOST:PORT is required outside a pod');
  if (trustBundle === undefined) throw new UsageError("--trust-bundle FILE is required: the issuer's bundle.pem");
  if ((joinTokenFile ?? tokenFile) === undefined) throw new UsageError('give --join-token-file or --token-file');
  const proof = joinTokenFile === undefined ? { tokenFile } : { joinTokenFile };
  const startTimeoutMs = settings.once ? 30 * SECOND : DAY;
  try {
    // No other variables: those meant for the workload, such as SPIFFE_ENDPOINT_SOCKET, would lead the agent to itself.
    return resolveOptions(
      { issuer, trustBundle, ...proof, startTimeoutMs, stateDir: settings.stateDir },
      { KEYBOUND_FEDERATED_ISSUERS: settings.federatedIssuers, KEYBOUND_PREFETCH: settings.prefetch.join() },
    );
  } catch (cause) {
    throw new UsageError((cause as Error).message.replace('KEYBOUND_PREFETCH', '--prefetch'), { cause });
  }
}
