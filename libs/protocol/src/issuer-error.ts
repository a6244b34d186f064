import { status, type ServiceError } from '@grpc/grpc-js';

export const REASON_TRAILER = 'keybound-reason';

const PASSING = new Set([status.UNAVAILABLE, status.DEADLINE_EXCEEDED, status.RESOURCE_EXHAUSTED, status.CANCELLED]);

// OpenSSL writes thread:error:code:library:function:reason:file:line, of which only the reason helps a user.
const OPENSSL_REASON = /\berror:[\dA-F]{8}:[^:]*:[^:]*:([^:\n]+)/;
// What an HTTPS listener and a plain-text one make of a gRPC client's hello.
const NOT_GRPC = /no application protocol|wrong version number|packet length too long/;
// OpenSSL's verdicts on a chain that leads to none of the roots. A certificate that is only out of date is not one.
const OTHER_ROOTS =
  /unable to get (?:local )?issuer certificate|unable to verify the first certificate|self.signed certificate|certificate signature failure/;
// The verdicts of OpenSSL and of `X509Svid.verify` on a chain that is only out of date.
const OUT_OF_DATE = /certificate has expired|certificate is not yet valid|expired at|is not valid until/;

/** The issuer refused a request, or could not be reached. */
export class IssuerError extends Error {
  override readonly name = 'IssuerError';

  constructor(
    /** The issuer's stable reason, such as `unknown_identity`, or `unreachable` if no issuer answered. */
    readonly code: string,
    message: string,
    /** Whether the same request may succeed later, with nothing changed. */
    readonly retryable: boolean,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function toIssuerError(address: string, cause: ServiceError): IssuerError {
  const [reason] = cause.metadata.get(REASON_TRAILER);
  if (reason !== undefined) {
    return new IssuerError(String(reason), cause.details, PASSING.has(cause.code) && reason !== 'too_large', { cause });
  }
  // grpc-js itself enforces the size of a message, on either side, and gives no reason.
  if (cause.code === status.RESOURCE_EXHAUSTED && cause.details.includes('larger than max')) {
    return new IssuerError('too_large', `the request is over the issuer's size limit: ${cause.details}`, false, {
      cause,
    });
  }
  const message = `cannot reach the issuer at ${address}: ${connectionFailure(cause.details)}`;
  return new IssuerError('unreachable', message, true, { cause });
}

/** Whether a server answered, with a certificate that none of the roots vouches for. */
export function isUnrecognisedServer(error: unknown): error is IssuerError {
  return error instanceof IssuerError && error.code === 'unreachable' && OTHER_ROOTS.test(error.message);
}

// grpc-js passes on the failure of a connection only as text.
function connectionFailure(details: string): string {
  const tlsReason = OPENSSL_REASON.exec(details)?.[1];
  if (tlsReason && NOT_GRPC.test(tlsReason)) {
    return "that port does not speak gRPC over TLS; give the issuer's gRPC port, which is 8081 by default";
  }
  const detail = tlsReason
    ? `the TLS connection failed (${tlsReason.replace(/^\S+ alert /, '')})`
    : details.replace(/^No connection established\. Last error: (Error: )?|\.? Resolution note:.*$/gs, '').trim();
  if (OUT_OF_DATE.test(detail)) return `${detail}; compare this machine's clock with the issuer's`;
  return /certificate|trust domain/i.test(detail) ? `${detail}; is the trust bundle the one of this issuer?` : detail;
}
