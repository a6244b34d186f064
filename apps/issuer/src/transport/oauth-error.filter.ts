import { Catch, HttpException, Inject, type ArgumentsHost, type ExceptionFilter } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { Audit } from '../observability/audit.js';
import { Refusal, type Reason } from '../refusal.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { operationOf, type GatedRequest } from './gated-request.js';

// RFC 6749 section 5.2, RFC 8707 section 2 for invalid_target, and RFC 9449 sections 5 and 8 for DPoP.
const RESPONSES: Record<Reason, readonly [status: number, error: string]> = {
  invalid_request: [400, 'invalid_request'],
  invalid_csr: [400, 'invalid_request'],
  unsupported_grant_type: [400, 'unsupported_grant_type'],
  unsupported_response_type: [400, 'unsupported_response_type'],
  invalid_grant: [400, 'invalid_grant'],
  unauthenticated: [401, 'invalid_client'],
  invalid_proof: [401, 'invalid_client'],
  invalid_dpop_proof: [400, 'invalid_dpop_proof'],
  use_dpop_nonce: [400, 'use_dpop_nonce'],
  unknown_identity: [401, 'invalid_client'],
  revoked: [401, 'invalid_client'],
  not_renewable: [400, 'unauthorized_client'],
  not_permitted: [400, 'unauthorized_client'],
  invalid_target: [400, 'invalid_target'],
  invalid_scope: [400, 'invalid_scope'],
  // RFC 8693 section 2.2.2.
  invalid_subject_token: [400, 'invalid_request'],
  not_found: [404, 'not_found'],
  too_large: [413, 'invalid_request'],
  rate_limited: [429, 'temporarily_unavailable'],
  too_many_connections: [429, 'temporarily_unavailable'],
  unavailable: [503, 'temporarily_unavailable'],
  internal: [500, 'server_error'],
};
// A new connection is the remedy for these, or an unread body is still on its way.
const CLOSING: readonly Reason[] = ['unauthenticated', 'too_many_connections', 'too_large'];
// Only a word that a space follows, so that a secret sent without a scheme is not echoed.
const SCHEME = /^[A-Za-z][\w-]{0,31}(?= )/;
const OUTSIDE_DESCRIPTION = /[^\x20\x21\x23-\x5b\x5d-\x7e]/g;

/** Audits every HTTPS failure and answers it as an OAuth error. */
@Catch()
export class OAuthErrorFilter implements ExceptionFilter {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly audit: Audit,
  ) {}

  catch(exception: unknown, host: ArgumentsHost): void {
    const request = host.getArgByIndex<GatedRequest>(0);
    const reply = host.getArgByIndex<FastifyReply>(1);
    const refusal = this.toRefusal(exception);
    const [status, error] = RESPONSES[refusal.reason];
    this.audit.refused(operationOf(request), request.caller, refusal);
    if (error === 'temporarily_unavailable') reply.header('retry-after', '1');
    const { authorization } = request.headers;
    if (status === 401 && authorization !== undefined) reply.header('www-authenticate', challengeTo(authorization));
    if (refusal.dpopNonce) reply.header('dpop-nonce', refusal.dpopNonce);
    if (CLOSING.includes(refusal.reason)) reply.header('connection', 'close');
    const description = refusal.message.replaceAll('"', "'").replace(OUTSIDE_DESCRIPTION, '?');
    reply.status(status).header('cache-control', 'no-store').send({ error, error_description: description });
  }

  // The framework's own messages quote the URL, where a careless client may have put a token.
  private toRefusal(exception: unknown): Refusal {
    const status = exception instanceof HttpException ? exception.getStatus() : statusCodeOf(exception);
    if (status === 404) {
      return new Refusal('not_found', 'no such method and path; see GET /.well-known/oauth-authorization-server');
    }
    if (status === 413) {
      return new Refusal(
        'too_large',
        `the body is over the limit of ${this.settings.maxBodyBytes} bytes (--max-body-bytes)`,
      );
    }
    if (status === 415) return new Refusal('invalid_request', 'the body must be application/x-www-form-urlencoded');
    return status < 500 ? new Refusal('invalid_request', 'the HTTP request is malformed') : Refusal.from(exception);
  }
}

// RFC 6749 section 5.2: a client that tried the Authorization header is challenged in the scheme that it used.
function challengeTo(authorization: string): string {
  return `${SCHEME.exec(authorization)?.[0] ?? 'Basic'} realm="keybound"`;
}

function statusCodeOf(exception: unknown): number {
  return exception instanceof Error && 'statusCode' in exception ? Number(exception.statusCode) : 500;
}
