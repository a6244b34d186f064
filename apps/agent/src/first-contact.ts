import { StartError } from '@keybound/daemon/core';
import { isUnrecognisedServer } from '@keybound/protocol';
import {
  startRotation,
  type ErrorReporter,
  type Rotation,
  type RotationOptions,
  type Settings,
} from '@keybound/sdk/internal';

// One address can stand for several replicas, and one of them may be behind.
const MAX_UNRECOGNISED = 3;

type Options = RotationOptions & { readonly errors: ErrorReporter; readonly signal: AbortSignal };

/** Waits for an issuer that is away, but not for one that answers under other roots: waiting would not mend that. */
export async function firstContact(settings: Settings, options: Options): Promise<Rotation> {
  const givingUp = new AbortController();
  let unrecognised = 0;
  const unsubscribe = options.errors.subscribe((cause) => {
    unrecognised = isUnrecognisedServer(cause) ? unrecognised + 1 : 0;
    if (unrecognised < MAX_UNRECOGNISED) return;
    const roots = `the roots in ${settings.stateDir === undefined ? '' : '--state-dir or '}${settings.trustBundle}`;
    const advice = `check --issuer, or replace ${settings.trustBundle} with the issuer's current bundle.pem`;
    givingUp.abort(new StartError(`the server at ${settings.issuer} is not under ${roots}; ${advice}`, { cause }));
  });
  const signal = AbortSignal.any([options.signal, givingUp.signal]);
  return startRotation(settings, { ...options, signal }).finally(unsubscribe);
}
