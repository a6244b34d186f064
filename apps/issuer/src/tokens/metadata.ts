import { JWT_SVID_ALGORITHMS } from '@keybound/spiffe/jwt-svid';
import { DPOP_ALGORITHMS } from '@keybound/verify/internal';
import { Injectable } from '@nestjs/common';
import { IssuerUrl } from '../request/issuer-url.js';
import { TOKEN_EXCHANGE } from './exchange-form.js';

// One method under two names: that of RFC 8705, and that of the SPIFFE client authentication draft.
const AUTH_METHODS = ['tls_client_auth', 'spiffe_x509'];

export type WorkloadMetadata = ReturnType<typeof workloadMetadata>;

/** The one RFC 8414 document. Every URL comes from the settings, and none from a request's `Host`. */
@Injectable()
export class Metadata {
  private extension: ((document: WorkloadMetadata) => object) | undefined;

  constructor(private readonly issuerUrl: IssuerUrl) {}

  get document(): object {
    const document = workloadMetadata(this.issuerUrl.value);
    return { ...document, ...this.extension?.(document) };
  }

  /** For the login module, which adds members and replaces some. */
  extend(extension: (document: WorkloadMetadata) => object): void {
    this.extension = extension;
  }
}

function workloadMetadata(issuer: string) {
  return {
    issuer,
    token_endpoint: `${issuer}/oauth/token`,
    jwks_uri: `${issuer}/oauth/jwks`,
    introspection_endpoint: `${issuer}/oauth/introspect`,
    revocation_endpoint: `${issuer}/oauth/revoke`,
    grant_types_supported: ['client_credentials', TOKEN_EXCHANGE],
    // RFC 8414 requires this member (section 2) and forbids an empty list (3.2). The registered type `none` gives nothing.
    response_types_supported: ['none'],
    token_endpoint_auth_methods_supported: [...AUTH_METHODS, 'spiffe_jwt'],
    token_endpoint_auth_signing_alg_values_supported: JWT_SVID_ALGORITHMS as readonly string[],
    introspection_endpoint_auth_methods_supported: AUTH_METHODS,
    revocation_endpoint_auth_methods_supported: AUTH_METHODS,
    tls_client_certificate_bound_access_tokens: true,
    dpop_signing_alg_values_supported: DPOP_ALGORITHMS as readonly string[],
  };
}
