import type { SpiffeId } from '@keybound/spiffe';

/** Who made a request, by a token that passed every check. Frozen, because requests with one token share it. */
export interface Caller {
  /** Whom the request is for: a workload's SPIFFE ID or, for a user or an outside issuer's subject, `<issuer URL>#<sub>`. */
  readonly subject: string;
  /** The subject, if it is a SPIFFE ID. */
  readonly spiffeId: SpiffeId | undefined;
  /** Who holds the token: a workload's SPIFFE ID, or an OAuthClient's name. An outside issuer's client is `<issuer URL>#<client_id>`. */
  readonly clientId: string;
  /** Who acts for the subject: the sender of this request, and then those before it. Empty without delegation. */
  readonly actors: readonly string[];
  /** The token's `iss`. */
  readonly issuerUrl: string;
  /** All that the token grants and policy still gives, which may be more than the request needed. */
  readonly scopes: readonly string[];
  /** When the token expires, in milliseconds since the epoch. */
  readonly expiresAt: number;
  /** The token's whole payload. Its `scope` too lacks what policy has withdrawn. */
  readonly claims: Readonly<Record<string, unknown>>;
}

// Kept beside the request and not on it, where a header, a metadata entry or a merged body could pose as one.
const callers = new WeakMap<object, Caller>();

export function rememberCaller(request: object, caller: Caller): void {
  callers.set(request, caller);
}

/** Throws where there is none, so that a handler which was left unprotected fails instead of serving nobody. */
export function rememberedCaller(request: object): Caller {
  const caller = callers.get(request);
  if (!caller) throw new Error('this request has no verified caller: its route is public, or no token check ran first');
  return caller;
}

// Beside the caller and not on it, so that no way of logging a caller prints its token.
const tokens = new WeakMap<object, string>();

export function rememberToken(caller: Caller, jwt: string): void {
  tokens.set(caller, jwt);
}

/** The token to exchange in order to act for `caller`. */
export function subjectTokenOf(caller: Caller | undefined): string {
  if (!caller) {
    throw new TypeError(
      'onBehalfOf needs the Caller that a verifier returned; give it callerOf(request), or leave it out',
    );
  }
  const jwt = tokens.get(caller);
  if (jwt === undefined) throw new TypeError('onBehalfOf takes the very Caller that a verifier returned, not a copy');
  return jwt;
}
