import type { Server } from 'node:https';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { isBrowserConnection } from '../listeners/browser-server.js';
import { Audit } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { operationOf, type GatedRequest } from '../transport/gated-request.js';
import { CurrentProvider } from './current-provider.js';
import { runExchange, type Exchange } from './exchange.js';
import { LoginLimits } from './login-limits.js';
import { ROUTES } from './provider-configuration.js';
import { refusalOf } from './refusals.js';
import { showFailure } from './sign-in/failure.js';
import { SignIn } from './sign-in/index.js';
import { UserTokens } from './user-tokens.js';

const PAGES = /^\/(login\/|oauth\/authorize)/;

/** The routes that a user's browser is sent to. */
@Injectable()
export class FrontChannel {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly provider: CurrentProvider,
    private readonly issuerUrl: IssuerUrl,
    private readonly limits: LoginLimits,
    private readonly tokens: UserTokens,
    private readonly audit: Audit,
  ) {}

  async mount(fastify: FastifyInstance<Server>): Promise<void> {
    const { settings, audit } = this;
    fastify.addHook('onRequest', (request, _reply, done) => {
      if (isBrowserConnection(request.socket) || !PAGES.test(operationOf(request))) done();
      else done(new Refusal('not_found', `Sign-in pages are at ${this.issuerUrl.login}.`));
    });
    for (const url of [ROUTES.authorization, `${ROUTES.authorization}/:uid`]) {
      fastify.route({
        method: 'GET',
        url,
        exposeHeadRoute: false,
        errorHandler: (error, request, reply) => showFailure(error, request as GatedRequest, reply, audit),
        handler: (request, reply) => this.authorize(request as GatedRequest, reply),
      });
    }
    const signIn = await SignIn.create({
      settings,
      audit,
      clock: this.clock,
      provider: () => this.provider.get(),
      loginUrl: () => this.issuerUrl.login,
      scopesFor: (client, resource, user) => this.tokens.scopesFor(client, resource, user),
    });
    signIn.mount(fastify);
  }

  private async authorize(request: GatedRequest, reply: FastifyReply): Promise<void> {
    const [operation, { caller }] = [operationOf(request), request];
    const { uid = '' } = request.params as { uid?: string };
    // Not by the route: to oidc-provider, the endpoint with a trailing slash starts a sign-in too.
    if (!/^[\w-]+$/.test(uid)) this.limits.chargeStart(caller);
    const provider = await this.provider.get();
    const exchange: Exchange = { caller };
    reply.hijack().raw.setHeader('referrer-policy', 'no-referrer');
    await runExchange(provider, this.issuerUrl.login, exchange, [request.raw, reply.raw]);
    if (exchange.error !== undefined) this.audit.refused(operation, caller, refusalOf(exchange.error));
  }
}
