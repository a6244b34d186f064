import { maxFeedAgeProblem } from '@keybound/protocol';
import type { VerifierOptions } from './create-verifier.js';
import { resolveDpopOptions, type DpopOptions } from './dpop/options.js';
import { validateOutsideIssuers, type OutsideIssuer } from './outside-issuers.js';
import { TrustedProxy } from './proxy.js';

/** The options that `createVerifier` and the SDK's `loadIdentity` share. */
export const VERIFIER_OPTIONS = ['maxFeedAgeMs', 'stateDir', 'dpop', 'outsideIssuers', 'proxy'] as const;

/** What a service can turn on. */
export interface VerifierSettings {
  readonly dpop?: DpopOptions | undefined;
  readonly outsideIssuers?: readonly OutsideIssuer[] | undefined;
  readonly proxy?: TrustedProxy | undefined;
}

/** Checks those options. It throws a `TypeError` that says what to change, or a `SpiffeError` for a malformed ID. */
export function verifierSettingsOf(
  options: Pick<VerifierOptions, (typeof VERIFIER_OPTIONS)[number]>,
): VerifierSettings {
  const { maxFeedAgeMs, dpop, outsideIssuers, proxy } = options;
  const problem = maxFeedAgeProblem(maxFeedAgeMs);
  if (problem) throw new TypeError(problem);
  validateOutsideIssuers(outsideIssuers);
  return {
    dpop: dpop === undefined ? undefined : resolveDpopOptions(dpop),
    outsideIssuers,
    proxy: proxy === undefined ? undefined : new TrustedProxy(proxy),
  };
}

/** An empty variable counts as none, but an empty option is a setting that went missing. */
export function stateDirOf({ stateDir }: { readonly stateDir?: unknown }, env: NodeJS.ProcessEnv): string | undefined {
  if (stateDir === undefined) return env.KEYBOUND_STATE_DIR === '' ? undefined : env.KEYBOUND_STATE_DIR;
  if (typeof stateDir === 'string' && stateDir !== '') return stateDir;
  throw new TypeError('stateDir must be the path of a folder');
}
