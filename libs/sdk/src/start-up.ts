import type { Credential } from '@keybound/spiffe';
import { Backoff, formatDuration, MINUTE, SECOND, sleep, type Clock } from '@keybound/timing';
import type { ErrorReporter } from './error-reporter.js';
import { IdentityError } from './identity-error.js';
import { isUnknownIdentity } from './issuer-client.js';
import type { CredentialSource } from './sources/credential-source.js';
import { unlessAborted } from './wait.js';

const WARN_AFTER_MS = 3 * SECOND;
/** A start that has its certificate, and waits only for the clock, gets this much longer: its join token is spent. */
const SKEW_GRACE_MS = 10 * MINUTE;

export function isClockSkew(error: unknown): boolean {
  return error instanceof IdentityError && error.code === 'clock_skew';
}

/** Failures reported meanwhile are expected, so a slow start warns only once. The last one explains a timeout. */
export async function withinStartTimeout<T>(
  { startTimeoutMs, advice: usualAdvice }: { readonly startTimeoutMs: number; readonly advice: () => string },
  errors: ErrorReporter,
  abandon: AbortSignal | undefined,
  start: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const starting = new AbortController();
  const warns = !errors.hasListeners;
  let cause: Error | undefined;
  let limitMs = startTimeoutMs;
  const warn = () => {
    const message = `no identity yet (${cause?.message ?? 'no answer'}); trying for up to ${formatDuration(limitMs)}`;
    if (warns) process.emitWarning(message, 'KeyboundWarning');
  };
  const giveUp = () => {
    const message = `no identity after ${formatDuration(limitMs)} (${cause?.message ?? 'no answer'})`;
    const advice = isUnknownIdentity(cause)
      ? 'Check that "kubectl get workloadidentities" shows one that is Ready for this service account'
      : usualAdvice();
    starting.abort(
      new IdentityError('start_timeout', isClockSkew(cause) ? message : `${message}. ${advice}`, { cause }),
    );
  };
  const warning = setTimeout(warn, WARN_AFTER_MS);
  let timer = setTimeout(giveUp, limitMs);
  const unsubscribe = errors.subscribe((error) => {
    cause = error;
    if (!isClockSkew(error) || limitMs > startTimeoutMs) return;
    limitMs += SKEW_GRACE_MS;
    clearTimeout(timer);
    clearTimeout(warning);
    timer = setTimeout(giveUp, limitMs);
    warn();
  });
  try {
    const started = unlessAborted(starting.signal, start(starting.signal));
    return await (abandon ? unlessAborted(abandon, started) : started);
  } finally {
    clearTimeout(timer);
    clearTimeout(warning);
    unsubscribe();
    starting.abort();
  }
}

interface Retrying {
  readonly clock: Clock;
  /** Whether a failure is worth another attempt. */
  readonly mayPass: (error: unknown) => boolean;
  readonly onError: (error: unknown) => void;
  readonly signal: AbortSignal;
}

export async function firstCredential(
  source: CredentialSource,
  { clock, mayPass, onError, signal }: Retrying,
): Promise<Credential> {
  const backoff = new Backoff({ firstMs: 100, maxMs: 2 * SECOND });
  for (;;) {
    try {
      return await source.next(undefined, signal);
    } catch (error) {
      if (signal.aborted || !mayPass(error)) throw error;
      onError(error);
      await sleep(clock, backoff.nextMs(), signal);
    }
  }
}
