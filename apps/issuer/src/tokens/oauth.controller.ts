import type { SpiffeId } from '@keybound/spiffe';
import { SECOND } from '@keybound/timing';
import { Controller, Header, HttpCode, Post, Req } from '@nestjs/common';
import { DpopProofs } from '../dpop/dpop-proofs.js';
import { Audit } from '../observability/audit.js';
import { Audiences, type Audience } from '../policy/audiences.js';
import { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import { requireSvid, type SvidCaller } from '../request/caller.js';
import { Revoker } from '../revocation/revoker.js';
import { Freshness } from '../storage/freshness.js';
import { endOfTurn } from '../transport/end-of-turn.js';
import type { GatedRequest } from '../transport/gated-request.js';
import { AccessTokens, isMeantFor } from './access-tokens.js';
import { bindingOf, tokenTypeOf, type Binding } from './binding.js';
import { ClientAssertions } from './client-assertions.js';
import type { TokenRequest } from './decide-token.js';
import { readExchange, TOKEN_EXCHANGE } from './exchange-form.js';
import { OAuthForm } from './oauth-form.js';
import { SubjectTokens } from './subject-tokens.js';
import { certifiedClient, type TokenClient } from './token-client.js';

/** An authenticated client of the token endpoint. */
interface Applicant {
  readonly id: SpiffeId;
  /** @param jkt The DPoP key that the request proved, if any. */
  bind(jkt: string | undefined): Binding;
  /** Call it last: it uses up an assertion. */
  admit(): TokenClient | Promise<TokenClient>;
}

@Controller('oauth')
export class OAuthController {
  constructor(
    private readonly tokens: AccessTokens,
    private readonly subjectTokens: SubjectTokens,
    private readonly assertions: ClientAssertions,
    private readonly audiences: Audiences,
    private readonly proofs: DpopProofs,
    private readonly policy: Policy,
    private readonly revoker: Revoker,
    private readonly freshness: Freshness,
    private readonly audit: Audit,
  ) {}

  /** RFC 6749 section 4.4 and RFC 8693, with the binding of RFC 8705 or that of RFC 9449. */
  @Post('token')
  @HttpCode(200)
  @Header('cache-control', 'no-store')
  @Header('pragma', 'no-cache')
  async token(@Req() request: GatedRequest): Promise<object> {
    await endOfTurn();
    return this.audit.issuing(() => this.freshness.withCatchUp(() => this.grant(request)));
  }

  private async grant(request: GatedRequest): Promise<object> {
    const form = new OAuthForm(request.body);
    const applicant = await this.applicantOf(request, form);
    const grantType = form.required('grant_type');
    if (grantType !== 'client_credentials' && grantType !== TOKEN_EXCHANGE) {
      throw new Refusal('unsupported_grant_type', `the grant_type must be client_credentials or ${TOKEN_EXCHANGE}`);
    }
    const exchange = grantType === TOKEN_EXCHANGE ? readExchange(form) : undefined;
    const requested = scopesOf(form);
    const binding = applicant.bind(await this.proofs.keyOf(request.raw));
    const delegation = exchange && (await this.subjectTokens.accept(exchange.subjectToken, applicant.id));
    const audience = audienceOf(form, this.audiences);
    const client = await applicant.admit();
    const { token, scopes, iat, exp } = this.tokens.issue(client, binding, audience, requested, delegation);
    return {
      access_token: token,
      issued_token_type: exchange?.issuedTokenType,
      token_type: tokenTypeOf(binding),
      expires_in: exp - iat,
      scope: scopes.join(' ') || undefined,
    };
  }

  /** RFC 7662. To anyone but its audience a token is inactive, so that finding one teaches nothing about it. */
  @Post('introspect')
  @HttpCode(200)
  @Header('cache-control', 'no-store')
  async introspect(@Req() request: GatedRequest): Promise<object> {
    const { client, form } = this.authenticate(request);
    const claims = await this.tokens.readInForce(form.required('token'));
    return claims && isMeantFor(claims, client.svid.id) && !this.subjectTokens.hasBrokenLink(claims)
      ? { active: true, token_type: tokenTypeOf(claims.cnf), ...claims }
      : { active: false };
  }

  /** RFC 7009. The holder goes by its ID and not its certificate, so it can still revoke a token after a renewal. */
  @Post('revoke')
  @HttpCode(200)
  @Header('cache-control', 'no-store')
  async revoke(@Req() request: GatedRequest): Promise<void> {
    const { client, form } = this.authenticate(request);
    const claims = await this.tokens.read(form.required('token'));
    // Section 2.2: a token that is of no use anyway is no error.
    if (!claims) return;
    if (claims.client_id !== client.svid.id.toString()) {
      throw new Refusal('not_permitted', 'only the client that a token was issued to can revoke it');
    }
    await this.revoker.revokeOwnToken(client.name, claims.jti, claims.exp * SECOND, client);
  }

  private async applicantOf(request: GatedRequest, form: OAuthForm): Promise<Applicant> {
    const { caller, headers } = request;
    if (caller.kind !== 'anonymous' || caller.isRevoked || !form.optional('client_assertion')) {
      const { client } = this.authenticate(request, form);
      return { id: client.svid.id, bind: (jkt) => bindingOf(client, jkt), admit: () => certifiedClient(client) };
    }
    if (headers.authorization ?? form.optional('client_secret')) {
      throw new Refusal('invalid_request', 'the client assertion must be the only means of authentication');
    }
    const svid = await this.assertions.check(form);
    return { id: svid.id, bind: requireDpop, admit: () => this.assertions.spend(svid, request) };
  }

  // RFC 8705 section 2: the certificate's URI name must be the client's name. The SPIFFE client authentication draft
  // lets the client leave that name out.
  private authenticate(
    { caller, body, headers }: GatedRequest,
    parsed?: OAuthForm,
  ): { client: SvidCaller; form: OAuthForm } {
    const client = requireSvid(caller);
    const form = parsed ?? new OAuthForm(body);
    if (headers.authorization ?? form.optional('client_secret') ?? form.optional('client_assertion')) {
      throw new Refusal('invalid_request', 'the client certificate must be the only means of authentication');
    }
    if ((form.optional('client_id') ?? client.name) !== client.name) {
      throw new Refusal('unauthenticated', `client_id must be ${client.name}, the ID in the client certificate`);
    }
    this.policy.requireClient(client.svid.id);
    return { client, form };
  }
}

function requireDpop(jkt: string | undefined): Binding {
  if (jkt !== undefined) return { jkt };
  throw new Refusal('invalid_dpop_proof', 'with a JWT-SVID, send a DPoP header too: every token is bound to a key');
}

// A list of blank names, joined with spaces, must not pass for a request for every scope.
function scopesOf(form: OAuthForm): TokenRequest['scopes'] {
  const scopes = form.optional('scope')?.split(' ').filter(Boolean) ?? 'all';
  if (scopes.length > 0) return scopes;
  throw new Refusal('invalid_scope', 'scope has only spaces; name a scope, or leave it out for all that policy allows');
}

function audienceOf(form: OAuthForm, audiences: Audiences): Audience {
  const [resource, audience] = [form.optional('resource'), form.optional('audience')];
  const target = resource ?? audience;
  if (target === undefined)
    throw new Refusal('invalid_target', 'give the SPIFFE ID of the service to call as resource');
  if (target !== (audience ?? target))
    throw new Refusal('invalid_target', 'resource and audience differ; give only one');
  if (form.namesSeveralTargets) {
    throw new Refusal('invalid_target', 'a token is for one service; ask for each in a request of its own');
  }
  return audiences.resolve(resource === undefined ? 'audience' : 'resource', target);
}
