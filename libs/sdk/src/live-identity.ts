import type { RequestListener } from 'node:http';
import { createServer, type Server } from 'node:https';
import type { CallCredentials, ServerCredentials } from '@grpc/grpc-js';
import type { Authorizer, SpiffeId } from '@keybound/spiffe';
import type { Cancel } from '@keybound/timing';
import type { Caller, Verifier } from '@keybound/verify';
import { subjectTokenOf } from '@keybound/verify/internal';
import { grpcClientArguments, type GrpcClientArguments } from './clients/grpc-credentials.js';
import { HttpsClient } from './clients/https-client.js';
import { OnBehalfOf } from './clients/on-behalf-of.js';
import type { ErrorReporter } from './error-reporter.js';
import { noIssuer } from './identity-error.js';
import type { Identity } from './identity.js';
import { metricsOf } from './metrics.js';
import type { Revocations } from './revocations.js';
import type { Rotator } from './rotator.js';
import { RotatingServerCredentials } from './servers/grpc-server-credentials.js';
import { secureHttpsServer } from './servers/https-server.js';
import { PeerGate, type ServerOptions } from './servers/peer-gate.js';
import type { Svid } from './svid.js';
import { tokenRequest, type TokenOptions } from './tokens/token-request.js';

export class LiveIdentity implements Identity {
  readonly id: SpiffeId;
  private readonly https: HttpsClient;

  constructor(
    private readonly rotator: Rotator,
    private readonly tokenVerifier: Verifier | undefined,
    private readonly errors: ErrorReporter,
    private readonly revocations: Revocations,
  ) {
    this.id = rotator.current.credential.svid.id;
    this.https = new HttpsClient(rotator, revocations);
  }

  get svid(): Svid {
    return this.rotator.current.credential.svid;
  }

  get verifier(): Verifier {
    if (!this.tokenVerifier) throw noIssuer('the verifier');
    return this.tokenVerifier;
  }

  get ready(): boolean {
    const { fault, isEarly, isVouchedFor } = this.rotator;
    return !fault && !isEarly && isVouchedFor && !this.revocations.isStale;
  }

  grpcCredentials(audience: string | SpiffeId, options?: TokenOptions): GrpcClientArguments {
    const request = tokenRequest(audience, options);
    if (request.onBehalfOf)
      throw new TypeError("one client serves every caller; pass identity.onBehalfOf(caller) as a call's options");
    return grpcClientArguments(this.rotator, this.revocations, request);
  }

  onBehalfOf(caller: Caller): { credentials: CallCredentials } {
    // A wrong argument throws here, and not from inside the channel.
    subjectTokenOf(caller);
    return { credentials: new OnBehalfOf(caller) };
  }

  fetch(audience: string | SpiffeId, options?: TokenOptions): typeof fetch {
    const request = tokenRequest(audience, options);
    return (input, init) => this.https.fetch(request, input, init);
  }

  async token(audience: string | SpiffeId, options?: TokenOptions): Promise<string> {
    if (options?.dpop === true) throw new TypeError('a token is of no use without its key; set dpop to a DpopClient');
    const { fault, current } = this.rotator;
    if (fault) throw fault;
    return current.tokens.get(tokenRequest(audience, options));
  }

  grpcServerCredentials(allow: Authorizer, options?: ServerOptions): ServerCredentials {
    return new RotatingServerCredentials(this.rotator, new PeerGate(this.rotator, this.revocations, allow, options));
  }

  createHttpsServer(handler: RequestListener, allow: Authorizer, options?: ServerOptions): Server {
    const server = createServer(handler);
    this.secureHttpsServer(server, allow, options);
    return server;
  }

  secureHttpsServer(server: Server, allow: Authorizer, options?: ServerOptions): void {
    secureHttpsServer(server, this.rotator, new PeerGate(this.rotator, this.revocations, allow, options));
  }

  onRotate(listener: (svid: Svid) => void): Cancel {
    let known = this.svid;
    return this.rotator.onChange(() => {
      if (this.svid === known) return;
      const svid = (known = this.svid);
      // Later, so that every client and server has made the change first.
      queueMicrotask(() => listener(svid));
    });
  }

  onError(listener: (error: Error) => void): Cancel {
    return this.errors.subscribe(listener);
  }

  metrics(): string {
    return metricsOf(this.rotator, this.revocations);
  }

  close(): void {
    this.tokenVerifier?.close();
    this.rotator.close();
  }
}
