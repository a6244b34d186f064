import type { Server } from 'node:https';
import { SECOND } from '@keybound/timing';
import { Injectable } from '@nestjs/common';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { Audit } from '../observability/audit.js';
import { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import { Revoker } from '../revocation/revoker.js';
import { AccessTokens } from '../tokens/access-tokens.js';
import { tokenTypeOf } from '../tokens/binding.js';
import { operationOf, type GatedRequest } from '../transport/gated-request.js';
import { LoginLimits } from './login-limits.js';
import { ROUTES } from './provider-configuration.js';
import { Relay } from './relay.js';

type Endpoint = (request: GatedRequest, reply: FastifyReply, form: URLSearchParams) => Promise<object | undefined>;

const JWT_ASSERTION = 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer';
const MAX_PARAMETERS = 64;

/** The endpoints that an OAuthClient calls itself. It shares all but the first with workloads. */
@Injectable()
export class BackChannel {
  constructor(
    private readonly relay: Relay,
    private readonly tokens: AccessTokens,
    private readonly revoker: Revoker,
    private readonly policy: Policy,
    private readonly limits: LoginLimits,
    private readonly audit: Audit,
  ) {}

  /** Takes OAuthClients' requests before they reach the workloads' controller. */
  mount(fastify: FastifyInstance<Server>): void {
    const shared = new Map<string, Endpoint>([
      [ROUTES.token, (...call) => this.audit.issuing(() => this.token(...call))],
      [ROUTES.revocation, (...call) => this.revoke(...call)],
      [ROUTES.introspection, (...call) => this.introspect(...call)],
    ]);
    fastify.addHook('preHandler', (raw, reply, done) => {
      const request = raw as GatedRequest;
      const endpoint = shared.get(operationOf(request));
      const form = new URLSearchParams(endpoint && request.body);
      if (endpoint && this.isFromClient(request, form)) {
        reply.headers({ 'cache-control': 'no-store', pragma: 'no-cache' });
        endpoint(request, reply, form).then((body) => void reply.send(body), done);
      } else done();
    });
  }

  /** RFC 9126. */
  async push(request: GatedRequest, reply: FastifyReply): Promise<object> {
    const form = new URLSearchParams(request.body);
    if (this.isPublic(form)) this.limits.chargeStart(request.caller);
    return (await this.ask(request, reply, form)).body;
  }

  private async token(request: GatedRequest, reply: FastifyReply, form: URLSearchParams): Promise<object> {
    if (this.isPublic(form)) this.limits.chargeToken(request.caller);
    const { body, issued } = await this.ask(request, reply, form);
    if (!issued) throw new Error('oidc-provider granted a token that policy has not seen');
    const { token, scopes, iat, exp } = issued;
    return { ...body, access_token: token, expires_in: exp - iat, scope: scopes.join(' ') || undefined };
  }

  /** RFC 7009. A refresh token takes its grant with it, and so every access token of that grant. */
  private async revoke(request: GatedRequest, reply: FastifyReply, form: URLSearchParams): Promise<undefined> {
    const { client, claims } = await this.askAboutToken(request, reply, form, (jwt) => this.tokens.read(jwt));
    if (claims)
      await this.revoker.revokeOwnToken(claims.sub, claims.jti, claims.exp * SECOND, {
        ...request.caller,
        name: client,
      });
    return undefined;
  }

  /** RFC 7662, for a client's own tokens. */
  private async introspect(request: GatedRequest, reply: FastifyReply, form: URLSearchParams): Promise<object> {
    if (this.isPublic(form))
      throw new Refusal('unauthenticated', 'a public client has no credential to introspect with');
    const { body, claims } = await this.askAboutToken(request, reply, form, (jwt) => this.tokens.readInForce(jwt));
    return claims ? { active: true, token_type: tokenTypeOf(claims.cnf), ...claims } : body;
  }

  // oidc-provider refuses to look at a JWT. Given a token that it does not know, it still authenticates the client.
  private async askAboutToken(
    request: GatedRequest,
    reply: FastifyReply,
    form: URLSearchParams,
    read: AccessTokens['read'],
  ) {
    const [token, repeat] = form.getAll('token');
    const jwt = repeat === undefined && token?.includes('.') ? token : undefined;
    if (jwt) form.set('token', 'unknown');
    const { client, body } = await this.ask(request, reply, form);
    const claims = jwt === undefined ? undefined : await read(jwt);
    return { client, body, claims: claims?.client_id === client ? claims : undefined };
  }

  private ask(request: GatedRequest, reply: FastifyReply, form: URLSearchParams): ReturnType<Relay['ask']> {
    if (form.size > MAX_PARAMETERS)
      throw new Refusal('invalid_request', `there are more than ${MAX_PARAMETERS} parameters`);
    return this.relay.ask(request, reply, form);
  }

  private isFromClient({ caller }: GatedRequest, form: URLSearchParams): boolean {
    const name = form.get('client_id');
    if (!name) return form.get('client_assertion_type') === JWT_ASSERTION;
    if (name.startsWith('spiffe:')) return false;
    // A workload that has got its own name wrong is better served by its own endpoint's answer.
    return caller.kind !== 'svid' || this.policy.findOAuthClient(name) !== undefined;
  }

  private isPublic(form: URLSearchParams): boolean {
    return this.policy.findOAuthClient(form.get('client_id') ?? '')?.profile === 'public';
  }
}
