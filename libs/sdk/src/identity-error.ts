/** Why there is no identity to use. A later release may add codes. */
export type IdentityErrorCode =
  | 'invalid_options'
  | 'start_timeout'
  | 'expired'
  | 'clock_skew'
  | 'revoked'
  | 'id_changed'
  | 'not_federated'
  | 'workload_api'
  | 'no_issuer'
  | 'closed';

/** The workload has no identity that it can use. The message says what to do about it. */
export class IdentityError extends Error {
  override readonly name = 'IdentityError';

  constructor(
    readonly code: IdentityErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** For an identity that comes from a Workload API alone. */
export function noIssuer(what: string): IdentityError {
  return new IdentityError('no_issuer', `${what} needs a Keybound issuer; set issuer or KEYBOUND_ISSUER`);
}

export function invalidOptions(advice: string): IdentityError {
  return new IdentityError('invalid_options', advice);
}
