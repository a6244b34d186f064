import { hash } from 'node:crypto';
import { SpiffeId } from '@keybound/spiffe';
import type { Caller } from '@keybound/verify';
import { asError, refuseUnknownOptions, subjectTokenOf, validateScopes } from '@keybound/verify/internal';
import type { DpopClient } from '../dpop/client.js';
import { dpopKeyOf, type DpopKey } from '../dpop/dpop-key.js';

/** What to ask of the token for a call. */
export interface TokenOptions {
  /** At least one. Left out, the token has every scope that policy allows. */
  readonly scopes?: readonly string[];
  /** Binds the token to a DPoP key instead of the certificate: this client's or, with `true`, one of the process's own. */
  readonly dpop?: boolean | DpopClient;
  /** Acts for the caller that a verifier returned, by exchanging its token. */
  readonly onBehalfOf?: Caller;
}

export interface TokenRequest {
  readonly audience: SpiffeId;
  readonly scopes: readonly string[];
  readonly dpop?: DpopKey | undefined;
  /** The caller and not its token, so that logging a request prints none. */
  readonly onBehalfOf?: Caller;
  /** The same for requests that one token can serve. */
  readonly key: string;
}

export function tokenRequest(audience: string | SpiffeId, options: TokenOptions = {}): TokenRequest {
  if (typeof options !== 'object' || Array.isArray(options)) {
    throw new TypeError("the options must be an object, such as { scopes: ['payments.read'] }");
  }
  // Were `scope` ignored, the token would have every scope that policy allows.
  refuseUnknownOptions(options, ['scopes', 'dpop', 'onBehalfOf']);
  const { scopes, dpop: option, onBehalfOf }: TokenOptions = options;
  if (scopes !== undefined) validateScopes(scopes);
  // To an issuer, a request that names no scope asks for them all.
  if (scopes?.length === 0) {
    throw new TypeError('scopes is empty; name at least one, or leave it out to get every scope that policy allows');
  }
  const id = audienceOf(String(audience));
  const sorted = [...new Set(scopes)].sort();
  const dpop = dpopKeyOf(option);
  const request = { audience: id, scopes: sorted, dpop, key: [...(dpop ? [dpop.name] : []), id, ...sorted].join(' ') };
  // A caller that is undefined by mistake must not turn into a call with the workload's own rights.
  return 'onBehalfOf' in options ? actingFor(onBehalfOf, request) : request;
}

export function actingFor(caller: Caller | undefined, request: TokenRequest): TokenRequest {
  // By token and not by subject: what is revoked with one of a subject's tokens, or ends with it, differs from the next.
  return { ...request, onBehalfOf: caller, key: `${hash('sha256', subjectTokenOf(caller))} ${request.key}` };
}

function audienceOf(text: string): SpiffeId {
  try {
    return SpiffeId.parse(text);
  } catch (cause) {
    const advice = /^https?:/i.test(text)
      ? "a server cannot prove a URL or an alias. With the SDK's fetch, write identity.fetch(id)(url)"
      : asError(cause).message;
    const example = 'spiffe://example.org/ns/billing/sa/invoices';
    throw new TypeError(`the audience must be the service's SPIFFE ID, such as ${example}; ${advice}`, { cause });
  }
}
