import type { X509Certificate } from 'node:crypto';
import { digestOf, svidIn } from '@keybound/protocol';
import { canonicalSerial, thumbprintOf } from '@keybound/spiffe';
import { SECOND } from '@keybound/timing';
import { Injectable } from '@nestjs/common';
import type { AccessToken, KoaContextWithOIDC, ResourceServer } from 'oidc-provider';
import { Counter, Registry } from 'prom-client';
import { Audiences } from '../policy/audiences.js';
import { Refusal } from '../refusal.js';
import { Freshness } from '../storage/freshness.js';
import { AccessTokens } from '../tokens/access-tokens.js';
import type { Binding } from '../tokens/binding.js';
import { exchangeOf } from './exchange.js';
import { providerErrorOf } from './refusals.js';

/** Where oidc-provider meets policy: at each step of an authorization, and again at every refresh. */
@Injectable()
export class UserTokens {
  private readonly issued: Counter<'grant_type' | 'binding'>;

  constructor(
    private readonly tokens: AccessTokens,
    private readonly audiences: Audiences,
    private readonly freshness: Freshness,
    registry: Registry,
  ) {
    this.issued = new Counter({
      name: 'keybound_user_tokens_issued_total',
      help: 'Access tokens issued for users',
      labelNames: ['grant_type', 'binding'],
      registers: [registry],
    });
  }

  /** The scopes that policy allows now. oidc-provider keeps those of them that were asked for and consented to. */
  allowedAt(context: KoaContextWithOIDC, resource: string, client: string): Promise<ResourceServer> {
    const user = context.oidc.account?.accountId ?? context.oidc.session?.accountId;
    return this.decide(context, () => ({ scope: this.scopesFor(client, resource, user).join(' ') }));
  }

  scopesFor(client: string, resource: string, user: string | undefined): readonly string[] {
    const audience = this.audiences.resolve('resource', resource).id;
    return this.tokens.decide({ client, audience, scopes: 'all', subject: user }).scopes;
  }

  /** Makes the token that the client gets. `draft` is oidc-provider's own, which is neither stored nor sent. */
  async issue(context: KoaContextWithOIDC, draft: AccessToken): Promise<void> {
    const exchange = exchangeOf(context);
    const { grant, params } = context.oidc;
    const { clientId: client = '', accountId: user, grantId, jkt } = draft;
    const resource = draft.resourceServer?.identifier() ?? '';
    const scopes = [...draft.scopes].filter(Boolean);
    if (scopes.length === 0 && grant?.getResourceScope(resource)) {
      throw new Refusal(
        'invalid_scope',
        'of the scopes that the user allowed, none is both asked for and still in policy',
      );
    }
    const { cnf, endsAt } = bindingOf(jkt, exchange.certificate);
    // However it is bound, the token ends with the SVID that it was asked for with, and so before its Revocation does.
    const presented = exchange.certificate && svidIn(exchange.certificate);
    const validUntil = Math.min(endsAt, presented?.notAfter ?? Infinity, (grant?.exp ?? 0) * SECOND);
    // The ID goes in as a digest, so that no service takes it for one that the issuer has checked.
    const certificate = exchange.certificate && {
      cert_serial: canonicalSerial(exchange.certificate.serialNumber),
      cert_id_hash: presented && digestOf.id(presented.id.toString()),
    };
    const holder = { client, user, grantId, caller: { ...exchange.caller, name: client }, validUntil, certificate };
    exchange.issued = await this.decide(context, () =>
      this.tokens.issueForUser(holder, cnf, this.audiences.resolve('resource', resource), scopes),
    );
    this.issued.inc({ grant_type: String(params?.grant_type), binding: jkt ? 'dpop' : 'mtls' });
  }

  private decide<T>(context: KoaContextWithOIDC, decision: () => T): Promise<T> {
    return this.freshness.withCatchUp(decision).catch((error: unknown) => {
      throw providerErrorOf(error, context);
    });
  }
}

export function unbound(): Refusal {
  const remedy = 'send a DPoP header, or a client certificate to the token endpoint in mtls_endpoint_aliases';
  return new Refusal('invalid_request', `every token is bound to a key; ${remedy}`);
}

function bindingOf(
  jkt: string | undefined,
  certificate: X509Certificate | undefined,
): { cnf: Binding; endsAt: number } {
  if (jkt) return { cnf: { jkt }, endsAt: Infinity };
  if (!certificate) throw unbound();
  return { cnf: { 'x5t#S256': thumbprintOf(certificate.raw) }, endsAt: Date.parse(certificate.validTo) };
}
