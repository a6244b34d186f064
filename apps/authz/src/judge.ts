import { DURATION_BUCKETS, type Logger } from '@keybound/daemon';
import { VerificationError, type IncomingRequest, type Verifier } from '@keybound/verify';
import { refusalFor, validateScopes } from '@keybound/verify/internal';
import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import { identityHeaders } from './identity-headers.js';

/** The header in which the verifier is given the client's certificate, as percent-encoded PEM. */
export const CERTIFICATE_HEADER = 'ssl-client-cert';

/** The client's request on the proxy's connection, and what its route requires. */
export interface Question {
  readonly request: IncomingRequest;
  /** From the proxy's configuration, with spaces between. */
  readonly scopes: string;
}

/** The headers for the service, or the answer for the client. */
export type Verdict = Record<string, string> | VerificationError;

/** The proxy's configuration is wrong. Its owner is told how, and its client is not. */
export class ProxyMistake extends Error {
  override readonly name = 'ProxyMistake';
}

/** Decides for both kinds of proxy, and counts the outcomes. */
export class Judge {
  private readonly checks: Counter<'proxy' | 'outcome'>;
  private readonly durations: Histogram<'proxy'>;

  constructor(
    private readonly verifier: Verifier,
    private readonly log: Logger,
    registry: Registry,
  ) {
    const registers = [registry];
    this.checks = new Counter({
      name: 'keybound_authz_checks_total',
      help: 'Requests checked, by "allowed" or the reason for the refusal',
      labelNames: ['proxy', 'outcome'],
      registers,
    });
    this.durations = new Histogram({
      name: 'keybound_authz_check_duration_seconds',
      help: 'Time taken to check a request',
      labelNames: ['proxy'],
      buckets: DURATION_BUCKETS,
      registers,
    });
    const feedAge: Gauge = new Gauge({
      name: 'keybound_feed_age_seconds',
      help: 'Time since the keys and revocations were last known to be current',
      registers,
      collect: () => feedAge.set(verifier.feedAgeMs / 1000),
    });
  }

  /** Never rejects: whatever goes wrong, in `ask` too, is a refusal. */
  async decide(proxy: 'envoy' | 'nginx', ask: () => Question): Promise<Verdict> {
    const stopTimer = this.durations.startTimer({ proxy });
    try {
      const { request, scopes } = ask();
      const headers = identityHeaders(await this.verifier.verify(request, { scopes: scopesIn(scopes) }));
      this.checks.inc({ proxy, outcome: 'allowed' });
      return headers;
    } catch (error) {
      const refusal = error instanceof ProxyMistake ? this.blameProxy(proxy, error) : refusalFor(error);
      this.checks.inc({ proxy, outcome: refusal.code });
      this.log.info({ proxy, reason: refusal.code, detail: refusal.message }, 'refused');
      return refusal;
    } finally {
      stopTimer();
    }
  }

  private blameProxy(proxy: string, { message }: ProxyMistake): VerificationError {
    this.log.error({ proxy, detail: message }, 'the proxy is misconfigured');
    return new VerificationError('internal', "this route is misconfigured; the authorization service's log says how");
  }
}

function scopesIn(text: string): string[] {
  const scopes = text.split(' ').filter(Boolean);
  // As a template gives when its variables are unset.
  if (scopes.length === 0 && text !== '')
    throw new ProxyMistake("a route's scopes are only spaces; for any valid token, leave them empty");
  try {
    validateScopes(scopes);
  } catch {
    throw new ProxyMistake("a route's scopes must be names without quotes, with spaces between");
  }
  return scopes;
}
