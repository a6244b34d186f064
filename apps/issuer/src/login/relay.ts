import type { X509Certificate } from 'node:crypto';
import { IncomingMessage, ServerResponse } from 'node:http';
import { digestsOfCertificate } from '@keybound/protocol';
import { SpiffeId } from '@keybound/spiffe';
import { CLOCK, SECOND, sleep, type Clock } from '@keybound/timing';
import { VerificationError } from '@keybound/verify';
import { ProofChecker } from '@keybound/verify/internal';
import { Inject, Injectable } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { decodeJwt } from 'jose';
import { isBrowserConnection } from '../listeners/browser-server.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Freshness } from '../storage/freshness.js';
import type { IssuedToken } from '../tokens/access-tokens.js';
import { operationOf, type GatedRequest } from '../transport/gated-request.js';
import { ProxiedCallers } from '../transport/proxied-callers.js';
import { requireUsable } from './client-certificates.js';
import { CurrentProvider } from './current-provider.js';
import { runExchange, type Exchange } from './exchange.js';
import { MIN_LEAD_MS, SIGNING_ALGORITHMS } from './profile-rules.js';
import { refusalOf } from './refusals.js';
import { unbound } from './user-tokens.js';

/** What oidc-provider said to a client that it has authenticated. */
interface Answer {
  readonly client: string;
  readonly body: object;
  readonly issued: IssuedToken | undefined;
}

// A timer can fire a little early by the wall clock.
const TIMER_SLACK_MS = 20;

/** Puts a client's form to oidc-provider, and returns its answer or throws its refusal. */
@Injectable()
export class Relay {
  private checker: ProofChecker | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly provider: CurrentProvider,
    private readonly proxied: ProxiedCallers,
    private readonly issuerUrl: IssuerUrl,
    private readonly freshness: Freshness,
    private readonly revocations: RevocationIndex,
  ) {}

  async ask(request: GatedRequest, reply: FastifyReply, form: URLSearchParams): Promise<Answer> {
    this.freshness.requireForTokens();
    const isBrowser = isBrowserConnection(request.socket);
    const certificate = isBrowser ? undefined : this.proxied.certificateOf(request.raw);
    if (certificate) this.screenCertificate(certificate);
    if (ProofChecker.isOffered(request.raw)) await this.screenProof(request.raw);
    // Now, while the code is still unused. Clients of the other kinds have been asked for their key by then.
    else if (!certificate && form.has('client_assertion') && form.has('code')) throw unbound();

    const exchange: Exchange = { caller: request.caller, certificate, isRelayed: true };
    const copy = copyOf(request, form);
    const response = new ServerResponse(copy);
    const origin = isBrowser ? this.issuerUrl.login : this.issuerUrl.value;
    await runExchange(await this.provider.get(), origin, exchange, [copy, response]);

    const { context, error, issued } = exchange;
    const nonce = response.getHeader('dpop-nonce')?.toString();
    if (error !== undefined) throw refusalOf(error, nonce);
    const client = context?.oidc.client?.clientId;
    if (client === undefined || response.statusCode >= 300)
      throw new Error(`oidc-provider answered ${response.statusCode}`);
    if (nonce !== undefined) reply.header('dpop-nonce', nonce);
    return { client, body: { ...(context?.body as object) }, issued };
  }

  // The gate's verdict is not enough: it knows an SVID only with its chain, which the client can leave out.
  private screenCertificate(certificate: X509Certificate): void {
    requireUsable(certificate, this.clock.now());
    if (digestsOfCertificate(certificate).some((digest) => this.revocations.has(digest))) {
      throw new Refusal('revoked', 'the client certificate is revoked, or its SPIFFE ID is banned; use another');
    }
  }

  // oidc-provider checks the nonce and records the proof. But it accepts one dated 300 seconds ahead, or any date with
  // a nonce, and sets no limit to the size of its key.
  private async screenProof(request: IncomingMessage): Promise<void> {
    const { trustDomain, dpopMaxAge, dpopMaxLead } = this.settings;
    const maxLeadMs = Math.max(dpopMaxLead, MIN_LEAD_MS);
    this.checker ??= new ProofChecker(
      SpiffeId.ofIssuer(trustDomain).toString(),
      {
        origins: this.issuerUrl.origins,
        algorithms: SIGNING_ALGORITHMS,
        maxAgeMs: dpopMaxAge,
        maxLeadMs,
        replayStore: { add: () => true },
      },
      { clock: this.clock },
    );
    await this.checker.check(request).catch((error: unknown) => {
      throw error instanceof VerificationError ? new Refusal('invalid_dpop_proof', error.message) : error;
    });
    // oidc-provider allows `nbf` no lead at all, where FAPI 2.0 wants 10 seconds.
    const validFrom = Math.ceil(decodeJwt(String(request.headers.dpop)).nbf ?? 0) * SECOND;
    const waitMs = Math.min(validFrom - this.clock.now(), maxLeadMs + SECOND);
    if (waitMs > 0) await sleep(this.clock, waitMs + TIMER_SLACK_MS);
  }
}

// Fastify has read the original's body. The copy has only the headers that bear on the answer.
function copyOf(request: GatedRequest, form: URLSearchParams): IncomingMessage {
  const body = Buffer.from(form.toString());
  const { authorization, dpop } = request.headers;
  const copy = Object.assign(new IncomingMessage(request.socket), {
    method: 'POST',
    url: operationOf(request),
    complete: true,
  });
  copy.headers = {
    accept: 'application/json',
    'content-type': 'application/x-www-form-urlencoded',
    'content-length': String(body.length),
    ...(authorization !== undefined && { authorization }),
    ...(dpop !== undefined && { dpop }),
  };
  copy.push(body);
  copy.push(null);
  return copy;
}
