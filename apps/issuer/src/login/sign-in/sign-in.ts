import type { Server } from 'node:https';
import type { Clock } from '@keybound/timing';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { decodeJwt } from 'jose';
import type Provider from 'oidc-provider';
import type { Audit } from '../../observability/audit.js';
import { Refusal } from '../../refusal.js';
import { operationOf, type GatedRequest } from '../../transport/gated-request.js';
import { consentPage } from '../pages/consent-page.js';
import { PAGE_HEADERS } from '../pages/layout.js';
import { SIGN_IN_PROMPT } from './configuration.js';
import { showFailure } from './failure.js';
import { Flow, isSecret, newSecret, noSuchFlow, type SignedIn } from './flow.js';
import { narrow } from './offer.js';
import type { SignInSettings } from './settings.js';
import { UpstreamClient } from './upstream-client.js';
import { Upstream } from './upstream.js';

export interface SignInParts {
  readonly settings: SignInSettings & { readonly loginGrantTtl: number };
  /** The current one. Its configuration comes from `withSignIn`, and has `cookies.keys`. */
  readonly provider: () => Provider | Promise<Provider>;
  /** The origin at which browsers reach these routes. */
  readonly loginUrl: () => string;
  /** All that policy gives a client at an audience when it acts for this user. Throws a refusal if it may not. */
  readonly scopesFor: (clientId: string, audience: string, user: string) => readonly string[];
  readonly audit: Audit;
  readonly clock: Clock;
}

/** Where to send the browser next, or the page to show it. */
type Step = { readonly goTo: string } | { readonly page: string };

const CALLBACK_PATH = '/login/callback';

/** The routes that take a user to the upstream provider, back, and through consent. */
export class SignIn {
  private constructor(
    private readonly parts: SignInParts,
    private readonly upstream: Upstream,
  ) {}

  static async create(parts: SignInParts): Promise<SignIn> {
    const client = await UpstreamClient.open(parts.settings, parts.clock);
    return new SignIn(parts, new Upstream(client, () => parts.loginUrl() + CALLBACK_PATH, parts.clock));
  }

  /** Call it before Fastify is ready. */
  mount(fastify: FastifyInstance<Server>): void {
    const route = (
      method: string,
      url: string,
      step: (request: GatedRequest, reply: FastifyReply) => Promise<Step> | Step,
    ) =>
      fastify.route({
        method,
        url,
        exposeHeadRoute: false,
        errorHandler: (error, request, reply) => showFailure(error, request as GatedRequest, reply, this.parts.audit),
        async handler(request, reply) {
          const next = await step(request as GatedRequest, reply);
          reply.headers(PAGE_HEADERS);
          // Never 307, which would repeat a form to the next site (FAPI 2.0 section 5.3.2.2).
          return 'goTo' in next ? reply.redirect(next.goTo, 303) : reply.send(next.page);
        },
      });
    const flowOf = async (request: FastifyRequest, reply: FastifyReply) =>
      Flow.of(await this.parts.provider(), request, reply);
    route('GET', '/login/:uid', async (request, reply) => this.proceed(await flowOf(request, reply)));
    route('GET', CALLBACK_PATH, (request) => relay(queryOf(request)));
    route('GET', '/login/:uid/return', async (request, reply) => this.welcome(await flowOf(request, reply), request));
    route('POST', '/login/:uid', async (request, reply) => this.decide(await flowOf(request, reply), request));
  }

  private async proceed(flow: Flow): Promise<Step> {
    const { uid, prompt, params, result, returnTo } = flow.interaction;
    if (result) return { goTo: returnTo };
    if (prompt.name !== SIGN_IN_PROMPT) return refuse(flow, 'login_required', 'the sign-in does not meet the request');
    const { signedIn } = flow.progress;
    if (signedIn) return askConsent(flow, signedIn, this.parts.settings.loginGrantTtl);
    const { url, attempt } = await this.upstream.begin(`${uid}.${newSecret()}`, params);
    await flow.advance({ attempt });
    return { goTo: url.href };
  }

  private async welcome(flow: Flow, request: GatedRequest): Promise<Step> {
    const answer = queryOf(request);
    const { attempt } = flow.progress;
    if (!attempt || !isSecret(answer.get('state'), attempt.state)) {
      throw new Refusal(
        'invalid_request',
        'This answer from the sign-in service was not expected, or was already used.',
      );
    }
    await flow.advance({});
    const user = await this.upstream.finish(answer, attempt);
    if (!user) return refuse(flow, 'access_denied', 'the user did not sign in');
    // OpenID Connect Core section 3.1.2.2. oidc-provider has verified the hint, but compares it only before a sign-in.
    const hint = flow.interaction.params.id_token_hint;
    if (typeof hint === 'string' && decodeJwt(hint).sub !== user.accountId) {
      return refuse(flow, 'login_required', 'the user who signed in is not the one that id_token_hint names');
    }
    const offer = narrow(flow.offer, (audience) => this.parts.scopesFor(flow.clientId, audience, user.accountId));
    if (offer instanceof Refusal) {
      this.parts.audit.refused(operationOf(request), request.caller, offer);
      return refuse(flow, 'access_denied', 'policy does not let this client act for this user');
    }
    await flow.advance({ signedIn: { user, offer, csrfToken: newSecret() } });
    return { goTo: flow.path };
  }

  private async decide(flow: Flow, { body, caller }: GatedRequest): Promise<Step> {
    // A second click, while the first is still on its way.
    if (flow.interaction.result) return { goTo: flow.interaction.returnTo };
    const form = new URLSearchParams(body);
    const { signedIn } = flow.progress;
    if (!signedIn || !isSecret(form.get('csrf_token'), signedIn.csrfToken)) {
      throw new Refusal('invalid_request', 'This answer did not come from the page that asked you, so it was ignored.');
    }
    const { clientId } = flow;
    const { offer, user } = signedIn;
    const { accountId, authTime } = user;
    if (form.get('decision') !== 'allow') {
      this.parts.audit.record('consent denied', caller, { subject: accountId, clientId });
      return refuse(flow, 'access_denied', 'the user denied the request');
    }
    const grant = new flow.provider.Grant({ accountId, clientId });
    if (offer.openidScopes.length > 0) grant.addOIDCScope(offer.openidScopes.join(' '));
    for (const { audience, scopes } of offer.services) grant.addResourceScope(audience, scopes.join(' '));
    const grantId = await grant.save();
    this.parts.audit.record('consent given', caller, {
      subject: accountId,
      clientId,
      grantId,
      services: offer.services,
    });
    return { goTo: await flow.finish({ login: { accountId, ts: authTime, remember: false }, consent: { grantId } }) };
  }
}

async function askConsent(flow: Flow, { user, offer, csrfToken }: SignedIn, grantTtlMs: number): Promise<Step> {
  const client = await flow.provider.Client.find(flow.clientId);
  if (!client) throw new Refusal('not_permitted', 'The app that sent you here is no longer registered.');
  const redirectUri = String(flow.interaction.params.redirect_uri);
  const app = { id: flow.clientId, name: client.clientName ?? flow.clientId, redirectUri };
  return { page: consentPage({ app, user: user.label, offer, grantTtlMs, action: flow.path, csrfToken }) };
}

/** The provider knows one fixed URL, but a flow's cookie is sent only below that flow's own path. */
function relay(answer: URLSearchParams): Step {
  const [, uid] = /^([\w-]{1,64})\./.exec(answer.get('state') ?? '') ?? [];
  if (uid === undefined) throw noSuchFlow();
  return { goTo: `/login/${uid}/return?${answer.toString()}` };
}

async function refuse(flow: Flow, error: string, description: string): Promise<Step> {
  return { goTo: await flow.finish({ error, error_description: description }) };
}

function queryOf({ url }: FastifyRequest): URLSearchParams {
  return new URLSearchParams(/\?.*/s.exec(url)?.[0]);
}
