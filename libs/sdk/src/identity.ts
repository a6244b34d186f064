import type { RequestListener } from 'node:http';
import type { Server } from 'node:https';
import type { CallCredentials, ServerCredentials } from '@grpc/grpc-js';
import type { Authorizer, SpiffeId } from '@keybound/spiffe';
import type { Caller, Verifier } from '@keybound/verify';
import type { GrpcClientArguments } from './clients/grpc-credentials.js';
import type { ServerOptions } from './servers/peer-gate.js';
import type { Svid } from './svid.js';
import type { TokenOptions } from './tokens/token-request.js';

/**
 * A workload's identity, which keeps itself fresh. Make one for the process and share it. Wherever a method takes an
 * `audience`, that is the SPIFFE ID of the service to be called: it picks the token, and the server must prove it.
 */
export interface Identity {
  /** The workload's SPIFFE ID, which never changes. */
  readonly id: SpiffeId;
  /** The certificate in use now. */
  readonly svid: Svid;
  /** False while the certificate is out of date or revoked, past `maxFeedAgeMs`, and after closing. Answer readiness probes with it. */
  readonly ready: boolean;
  /**
   * Checks tokens whose audience is this workload. Give it to an adapter from `@keybound/verify`. Reading it throws if the
   * identity has a Workload API and no issuer.
   */
  readonly verifier: Verifier;

  /** For any grpc-js client: `new PaymentsClient(address, ...identity.grpcCredentials(audience))`. */
  grpcCredentials(audience: string | SpiffeId, options?: Omit<TokenOptions, 'onBehalfOf'>): GrpcClientArguments;
  /** Call options with which such a client acts for a verified caller: `client.charge(request, options, done)`. */
  onBehalfOf(caller: Caller): { credentials: CallCredentials };
  /** A `fetch` that uses mutual TLS and sets `Authorization`. It follows redirects only within an origin. */
  fetch(audience: string | SpiffeId, options?: TokenOptions): typeof fetch;
  /** An access token. It works only with the certificate that it was issued for, or with proofs from `options.dpop`. */
  token(audience: string | SpiffeId, options?: TokenOptions): Promise<string>;

  /** For `server.bindAsync`. They authenticate the peer of each call; checking its token takes the verifier. */
  grpcServerCredentials(allow: Authorizer, options?: ServerOptions): ServerCredentials;
  /** A node:https server that authenticates the peer of each request; checking its token takes the verifier. */
  createHttpsServer(handler: RequestListener, allow: Authorizer, options?: ServerOptions): Server;
  /** The same for a node:https server that a framework has made. Call it before the server listens. */
  secureHttpsServer(server: Server, allow: Authorizer, options?: ServerOptions): void;

  /** Calls `listener` with each new certificate once it is in use. Returns a function that unsubscribes it. */
  onRotate(listener: (svid: Svid) => void): () => void;
  /**
   * Calls `listener` with each background failure, such as a renewal that will be tried again. While there is no
   * listener, at most one a minute becomes a process warning. Returns a function that unsubscribes it.
   */
  onError(listener: (error: Error) => void): () => void;
  /** Time to expiry, failed renewals and the feed's age, in Prometheus's text format. Append it to your own. */
  metrics(): string;
  /** Stops renewing and lets the process exit. Outgoing calls that have started finish. Close servers first. */
  close(): void;
}
