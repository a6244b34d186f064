import { status } from '@grpc/grpc-js';
import { asError } from './outage.js';

/** Why a request was refused. A later release may add codes. */
export type VerificationErrorCode =
  | 'missing_token'
  | 'repeated_authorization'
  | 'token_too_large'
  | 'malformed_token'
  | 'wrong_type'
  | 'unknown_key'
  | 'invalid_signature'
  | 'invalid_claims'
  | 'wrong_issuer'
  | 'wrong_audience'
  | 'expired'
  | 'not_yet_valid'
  | 'revoked'
  | 'withdrawn'
  | 'unbound_token'
  | 'unsupported_binding'
  | 'no_certificate'
  | 'certificate_expired'
  | 'wrong_certificate'
  | 'untrusted_proxy'
  | 'malformed_certificate'
  | 'wrong_scheme'
  | 'missing_dpop_proof'
  | 'invalid_dpop_proof'
  | 'replayed_dpop_proof'
  | 'wrong_dpop_key'
  | 'use_dpop_nonce'
  | 'insufficient_scope'
  | 'unlisted_method'
  | 'unavailable'
  | 'internal';

interface Answer {
  readonly http: number;
  readonly grpc: status;
  /** The error code of RFC 6750 section 3.1 or RFC 9449 section 7.1, where one fits. */
  readonly oauth?: string;
}

interface DpopOffer {
  readonly algorithms: readonly string[];
  /** Whether the request came under the DPoP scheme. */
  readonly wasUsed: boolean;
}

interface Options extends ErrorOptions {
  readonly requiredScopes?: readonly string[];
  readonly dpopNonce?: string;
  readonly dpop?: DpopOffer;
}

const INVALID_TOKEN: Answer = { http: 401, grpc: status.UNAUTHENTICATED, oauth: 'invalid_token' };
const INVALID_PROOF: Answer = { ...INVALID_TOKEN, oauth: 'invalid_dpop_proof' };
const OTHER_ANSWERS: Partial<Record<VerificationErrorCode, Answer>> = {
  missing_token: { http: 401, grpc: status.UNAUTHENTICATED },
  repeated_authorization: { http: 400, grpc: status.UNAUTHENTICATED, oauth: 'invalid_request' },
  missing_dpop_proof: INVALID_PROOF,
  invalid_dpop_proof: INVALID_PROOF,
  replayed_dpop_proof: INVALID_PROOF,
  use_dpop_nonce: { ...INVALID_TOKEN, oauth: 'use_dpop_nonce' },
  insufficient_scope: { http: 403, grpc: status.PERMISSION_DENIED, oauth: 'insufficient_scope' },
  unlisted_method: { http: 403, grpc: status.PERMISSION_DENIED },
  unavailable: { http: 503, grpc: status.UNAVAILABLE },
  internal: { http: 500, grpc: status.INTERNAL },
};

/** A request was refused. The message is fit to send to the caller, and repeats nothing from the token. */
export class VerificationError extends Error {
  override readonly name = 'VerificationError';
  /** The status with which to answer over HTTP. */
  readonly httpStatus: number;
  /** The status with which to answer over gRPC. */
  readonly grpcStatus: status;
  /** The value for `WWW-Authenticate`, unless no other token would fare better. */
  readonly challenge: string | undefined;
  /** The value for `DPoP-Nonce`, with the code `use_dpop_nonce`. */
  readonly dpopNonce: string | undefined;
  readonly #options: Options;

  constructor(code: VerificationErrorCode, message: string, options?: ErrorOptions);
  /** @internal */
  constructor(code: VerificationErrorCode, message: string, options: Options);
  constructor(
    readonly code: VerificationErrorCode,
    message: string,
    options: Options = {},
  ) {
    super(message, options);
    const { http, grpc } = OTHER_ANSWERS[code] ?? INVALID_TOKEN;
    this.httpStatus = http;
    this.grpcStatus = grpc;
    this.challenge = challengeOf(code, message, options);
    this.dpopNonce = options.dpopNonce;
    this.#options = options;
  }

  /** @internal `error` as it is answered by a service that takes DPoP as well. */
  static offeringDpop(error: unknown, dpop: DpopOffer): unknown {
    if (!(error instanceof VerificationError)) return error;
    return new VerificationError(error.code, error.message, { ...error.#options, dpop });
  }

  /** The body of an HTTP refusal. `reason` is the {@link code}. */
  toJSON(): { error: string; error_description: string; reason: VerificationErrorCode } {
    const { oauth = this.code } = OTHER_ANSWERS[this.code] ?? INVALID_TOKEN;
    return { error: oauth, error_description: this.message, reason: this.code };
  }
}

/** Whatever went wrong, the request is refused. A fault of our own is reported to the process, not to the caller. */
export function refusalFor(error: unknown): VerificationError {
  if (error instanceof VerificationError) return error;
  process.emitWarning(asError(error));
  return new VerificationError('internal', 'the token could not be checked', { cause: error });
}

// RFC 9449 section 7.2: the error goes in the challenge of the scheme that was used.
function challengeOf(
  code: VerificationErrorCode,
  message: string,
  { requiredScopes, dpop }: Options,
): string | undefined {
  const { oauth } = OTHER_ANSWERS[code] ?? INVALID_TOKEN;
  if (!oauth && code !== 'missing_token') return undefined;
  const scope = requiredScopes ? `, scope=${quoted(requiredScopes.join(' '))}` : '';
  // RFC 6750 section 3.1: a request without credentials is told no error.
  const details = oauth ? `error="${oauth}", error_description=${quoted(message)}${scope}` : 'realm="keybound"';
  if (!dpop) return `Bearer ${details}`;
  const algs = `algs=${quoted(dpop.algorithms.join(' '))}`;
  return dpop.wasUsed ? `DPoP ${details}, ${algs}` : `Bearer ${details}, DPoP ${algs}`;
}

// RFC 6750 section 3 has no escapes: printable ASCII without quote or backslash.
function quoted(text: string): string {
  return `"${text.replace(/[^\x20\x21\x23-\x5b\x5d-\x7e]/g, '?')}"`;
}
