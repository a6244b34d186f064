import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import {
  errors,
  type AccessToken,
  type Adapter,
  type Configuration,
  type JWK,
  type KoaContextWithOIDC,
} from 'oidc-provider';
import { isWorkloadCertificate } from '../policy/client-certificate-rule.js';
import { Policy } from '../policy/policy.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { signerOf, subjectOf } from './client-certificates.js';
import { exchangeOf } from './exchange.js';
import {
  ASSERTION_LEAD_SECONDS,
  checkAssertion,
  checkAuthorizationRequest,
  SIGNING_ALGORITHMS,
} from './profile-rules.js';
import { RegisteredClients } from './registered-clients.js';
import { withSignIn } from './sign-in/index.js';
import { LoginStore } from './store/login-store.js';
import { UserTokens } from './user-tokens.js';

interface Keys {
  /** For ID tokens. */
  readonly signingKey: JWK;
  readonly cookieKey: string;
  readonly nonceSecret: Buffer;
}

export const ROUTES = {
  authorization: '/oauth/authorize',
  pushed_authorization_request: '/oauth/par',
  token: '/oauth/token',
  revocation: '/oauth/revoke',
  introspection: '/oauth/introspect',
};

// FAPI 2.0 section 5.3.2.1.
const CODE_TTL_SECONDS = 60;
const nothing = () => Promise.resolve(undefined);
const NO_RECORDS: Adapter = {
  upsert: nothing,
  find: nothing,
  findByUid: nothing,
  findByUserCode: nothing,
  consume: nothing,
  destroy: nothing,
  revokeByGrantId: nothing,
};

/** oidc-provider's FAPI switch enforces little of the profile, so each rule is set here, for public clients as well. */
@Injectable()
export class ProviderConfiguration {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly store: LoginStore,
    private readonly clients: RegisteredClients,
    private readonly tokens: UserTokens,
    private readonly policy: Policy,
    private readonly resources: ResourceIndex,
    private readonly revocations: RevocationIndex,
  ) {}

  with({ signingKey, cookieKey, nonceSecret }: Keys): Configuration {
    const tokenTtl = Math.floor(this.settings.tokenTtl / SECOND);
    return withSignIn({
      adapter: (model: string) => this.adapterFor(model),
      routes: ROUTES,
      jwks: { keys: [signingKey] },
      cookies: { keys: [cookieKey] },
      features: this.features(nonceSecret),

      clientAuthMethods: ['private_key_jwt', 'tls_client_auth', 'self_signed_tls_client_auth', 'none'],
      assertJwtClientAuthClaimsAndHeader: (context, claims) => checkAssertion(context, claims, this.clock.now()),
      clockTolerance: ASSERTION_LEAD_SECONDS,
      enabledJWA: {
        clientAuthSigningAlgValues: [...SIGNING_ALGORITHMS],
        dPoPSigningAlgValues: [...SIGNING_ALGORITHMS],
        idTokenSigningAlgValues: ['ES256'],
      },

      responseTypes: ['code'],
      pkce: { required: () => true },
      allowOmittingSingleRegisteredRedirectUri: false,
      scopes: ['openid'],
      extraParams: { resource: checkAuthorizationRequest },
      findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub }) }),

      // The first hook after the last check of a code or a refresh token. No refresh token is stored if it throws.
      extraTokenClaims: (context, draft) => this.tokens.issue(context, draft as AccessToken).then(nothing),
      issueRefreshToken: () => true,
      rotateRefreshToken: false,
      ttl: {
        AuthorizationCode: CODE_TTL_SECONDS,
        AccessToken: tokenTtl,
        IdToken: tokenTtl,
        Grant: Math.floor(this.settings.loginGrantTtl / SECOND),
        RefreshToken: ({ oidc }) => Math.max(oidc.grant?.remainingTTL ?? 0, 1),
      },
    });
  }

  private features(nonceSecret: Buffer): Configuration['features'] {
    return {
      fapi: { enabled: true, profile: '2.0' },
      pushedAuthorizationRequests: { enabled: true, allowUnregisteredRedirectUris: false },
      dPoP: { enabled: true, ...(this.settings.dpopNonces && { nonceSecret, requireNonce: () => true }) },
      // These three must not be async: a promise would count as a yes.
      mTLS: {
        enabled: true,
        tlsClientAuth: true,
        selfSignedTlsClientAuth: true,
        getCertificate: (context) => exchangeOf(context).certificate,
        certificateAuthorized: (context) => this.isCertified(context),
        certificateSubjectMatches(context, _property, subject) {
          const { certificate } = exchangeOf(context);
          return certificate !== undefined && subjectOf(certificate) === subject;
        },
      },
      resourceIndicators: {
        enabled: true,
        useGrantedResource: () => true,
        getResourceServerInfo: (context, resource, { clientId }) => this.tokens.allowedAt(context, resource, clientId),
      },
      revocation: { enabled: true, allowedPolicy: (_context, client, token) => token.clientId === client.clientId },
      introspection: {
        enabled: true,
        allowedPolicy: (_context, client, token) =>
          token.clientId === client.clientId &&
          token.kind === 'RefreshToken' &&
          !this.revocations.coversToken({ sub: token.accountId, grant_id: token.grantId }),
      },
      userinfo: { enabled: false },
      rpInitiatedLogout: { enabled: false },
    };
  }

  private adapterFor(model: string): Adapter {
    if (model === 'Client') return this.clients.adapter;
    return model === 'AccessToken' ? NO_RECORDS : this.store.adapterFor(model);
  }

  private isCertified(context: KoaContextWithOIDC): boolean {
    const { certificate } = exchangeOf(context);
    const authentication = this.policy.findOAuthClient(context.oidc.client?.clientId ?? '')?.authentication;
    if (!certificate || authentication?.method !== 'tls_client_auth') return false;
    const signer = signerOf(certificate, authentication.authorities, this.clock.now());
    if (signer && isWorkloadCertificate(certificate, signer, (domain) => this.resources.isFederated(domain))) {
      throw new errors.InvalidClientAuth(
        "a workload's SVID cannot stand for an OAuthClient; use a certificate from the client's own CA",
      );
    }
    return signer !== undefined;
  }
}
