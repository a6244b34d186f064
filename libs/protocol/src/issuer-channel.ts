import type { X509Certificate } from 'node:crypto';
import { resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import {
  ChannelCredentials,
  Client,
  Metadata,
  type ChannelOptions,
  type MethodDefinition,
  type ServiceError,
} from '@grpc/grpc-js';
import {
  authenticateServer,
  Bundle,
  clientTlsOptions,
  SpiffeId,
  type BundleSource,
  type Credential,
  type TrustDomain,
} from '@keybound/spiffe';
import { splitAddresses } from './issuer-addresses.js';
import { IssuerError, toIssuerError } from './issuer-error.js';
import { isRepeatable, isReplicaFault, wasNeverSent } from './repeatable.js';
import { Replicas, type Link } from './replicas.js';
import { spiffeChannelCredentials, spiffeChannelOptions } from './spiffe-channel.js';

export interface IssuerEndpoint {
  /** `host:port` of the issuer's gRPC listener, or those of its replicas with commas between. */
  readonly address: string;
  /** The roots of the issuer's own trust domain, and of no other. It is read for each connection, as is the next. */
  readonly roots: readonly X509Certificate[];
  /** The issuer's trust domain, if known. Roots that several domains share do not tell their issuers apart. */
  readonly trustDomain?: TrustDomain | undefined;
  /** Who is calling. Without it, the caller is anonymous. */
  readonly credential?: Credential | undefined;
  /** The place in `address` of the replica to try first. By default it is any. */
  readonly position?: number;
}

const DEFAULT_TIMEOUT_MS = 10_000;
// One address can stand for many replicas, so it too is tried several times.
const LEAST_ATTEMPTS = 5;
const PAUSE_MS = 20;
// A machine that has died refuses nothing. This is how long it gets when there is another address to try.
const CONNECT_PATIENCE_MS = 2000;
// The same for a request on a kept connection, before it is sent again on a new one.
const KEPT_PATIENCE_MS = 2000;
const OPTIONS: ChannelOptions = {
  'grpc.enable_http_proxy': 0,
  'grpc.enable_channelz': 0,
  // Otherwise each connection looks up TXT records, under every search domain of a pod.
  'grpc.service_config_disable_resolution': 1,
  // Spreads clients over the addresses of one name.
  'grpc.service_config': JSON.stringify({ loadBalancingConfig: [{ pick_first: { shuffleAddressList: true } }] }),
  'grpc.max_receive_message_length': 64 * 1024 * 1024,
  // A watch is silent for hours, so only pings can tell it from a connection that has died.
  'grpc.keepalive_time_ms': 20_000,
  'grpc.keepalive_timeout_ms': 10_000,
};

export function adminSocketPath(dataDir: string): string {
  return resolve(dataDir, 'admin.sock');
}

/** A connection to the issuer as one caller. It moves on from a replica that fails. Calls reject with an `IssuerError`. */
export class IssuerChannel {
  private constructor(
    private readonly replicas: Replicas,
    private readonly attempts: number,
    private readonly keptPatienceMs = Infinity,
  ) {}

  /** Over TLS. The server must hold the issuer's SPIFFE ID: no workload under the same roots can stand in for it. */
  static remote(endpoint: IssuerEndpoint, { isKept = false } = {}): IssuerChannel {
    const addresses = splitAddresses(endpoint.address);
    const connect = (target: string) =>
      new Client(target, credentialsFor(endpoint), { ...OPTIONS, ...spiffeChannelOptions(target) });
    // Without a certificate the request may hold a join token, which the first attempt could still use up.
    const keptPatienceMs = isKept && endpoint.credential ? KEPT_PATIENCE_MS : Infinity;
    const attempts = Math.max(addresses.length + 1, LEAST_ATTEMPTS);
    return new IssuerChannel(new Replicas(addresses, connect, endpoint.position), attempts, keptPatienceMs);
  }

  /** As the local administrator, through the socket in the issuer's data folder. */
  static local(dataDir: string): IssuerChannel {
    const options = { ...OPTIONS, 'grpc.use_local_subchannel_pool': 1 };
    const connect = (path: string) => new Client(`unix:${path}`, ChannelCredentials.createInsecure(), options);
    return new IssuerChannel(new Replicas([adminSocketPath(dataDir)], connect), 1);
  }

  /** The place of the replica in use among the addresses. */
  get position(): number {
    return this.replicas.position;
  }

  /** Whether a stream is on the connection that calls take. */
  get isWatched(): boolean {
    return this.replicas.isWatched;
  }

  /**
   * @param method Such as `SvidServiceService.mintSvid`.
   * @param timeoutMs For all attempts together.
   * @param metadata Asked anew for each attempt, as a DPoP proof must be.
   */
  async call<Request, Response>(
    method: MethodDefinition<Request, Response>,
    request: NoInfer<Request>,
    timeoutMs = DEFAULT_TIMEOUT_MS,
    metadata?: () => Promise<Metadata>,
  ): Promise<Response> {
    const deadline = performance.now() + timeoutMs;
    const leftMs = () => deadline - performance.now();
    let refusal: IssuerError | undefined;
    for (let attempt = 1; ; attempt++) {
      const link = this.link();
      const leave = link.enter();
      try {
        const hasFallback = attempt < this.replicas.addresses.length;
        if (hasFallback && (await this.isSilent(link, Math.min(CONNECT_PATIENCE_MS, leftMs() / 2)))) continue;
        const patienceMs = isRepeatable(method) ? this.patienceFor(attempt, link, leftMs()) : leftMs();
        const response = await this.send(link, method, request, patienceMs, metadata && (await metadata()));
        link.hasAnswered = true;
        return response;
      } catch (error) {
        if (!(error instanceof IssuerError) || !isReplicaFault(error)) throw error;
        this.replicas.giveUp(link);
        // What an issuer said explains more than that another was not there.
        if (error.code === 'unavailable') refusal = error;
        const isOver = attempt >= this.attempts || leftMs() <= 2 * PAUSE_MS || this.replicas.isClosed;
        if (isOver || !(isRepeatable(method) || wasNeverSent(error))) throw refusal ?? error;
      } finally {
        leave();
      }
      if (attempt >= this.replicas.addresses.length) await setTimeout(PAUSE_MS);
    }
  }

  /** Yields a server stream's messages until it ends, the loop is left, or `signal` aborts. */
  async *stream<Request, Response>(
    method: MethodDefinition<Request, Response>,
    request: NoInfer<Request>,
    signal: AbortSignal,
    attempts = this.replicas.addresses.length,
  ): AsyncGenerator<Response> {
    for (let attempt = 1, hasBegun = false; !signal.aborted; attempt++) {
      const hasFallback = attempt < attempts;
      const link = this.link();
      const leave = link.enter();
      let wasRefused = false;
      try {
        // Nothing else bounds the wait for a stream, so even the last address does not get for ever.
        if (await this.isSilent(link, hasFallback ? CONNECT_PATIENCE_MS : DEFAULT_TIMEOUT_MS, signal)) {
          throw this.unreachable('it did not answer');
        }
        for await (const message of this.receive(link, method, request, signal)) {
          hasBegun = link.hasAnswered = link.isWatched = true;
          yield message;
        }
        return;
      } catch (error) {
        wasRefused = error instanceof IssuerError && !isReplicaFault(error);
        if (wasRefused || hasBegun || !hasFallback) throw error;
      } finally {
        // Even if its reader ended the stream, the next had better start elsewhere: this replica may be behind.
        if (!wasRefused) this.replicas.giveUp(link);
        link.isWatched = false;
        leave();
      }
    }
  }

  /** Calls that have reached the issuer still finish. */
  close(): void {
    this.replicas.close();
  }

  private link(): Link {
    if (this.replicas.isClosed) throw this.unreachable('the connection has been closed');
    return this.replicas.current;
  }

  // A replica that hangs must leave time for the next. One that is only slow gets longer at the second attempt.
  private patienceFor(attempt: number, link: Link, leftMs: number): number {
    const shareMs = attempt < this.replicas.addresses.length ? leftMs / 2 : leftMs;
    return attempt === 1 && link.hasAnswered ? Math.min(shareMs, this.keptPatienceMs) : shareMs;
  }

  private async isSilent(link: Link, patienceMs: number, signal?: AbortSignal): Promise<boolean> {
    const answered = await link.answersWithin(patienceMs, signal);
    if (this.replicas.isClosed) throw this.unreachable('the connection has been closed');
    if (!answered) this.replicas.giveUp(link);
    return !answered;
  }

  private send<Request, Response>(
    { client }: Link,
    { path, requestSerialize, responseDeserialize }: MethodDefinition<Request, Response>,
    request: Request,
    patienceMs: number,
    metadata = new Metadata(),
  ): Promise<Response> {
    const deadline = Date.now() + Math.ceil(patienceMs);
    return new Promise((resolve, reject) => {
      const settle = (error: ServiceError | null, response?: Response) => {
        if (error) reject(toIssuerError(this.address, error));
        else resolve(response as Response);
      };
      client.makeUnaryRequest(path, requestSerialize, responseDeserialize, request, metadata, { deadline }, settle);
    });
  }

  private async *receive<Request, Response>(
    { client }: Link,
    { path, requestSerialize, responseDeserialize }: MethodDefinition<Request, Response>,
    request: Request,
    signal: AbortSignal,
  ): AsyncGenerator<Response> {
    if (signal.aborted) return;
    const call = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, request);
    const cancel = () => call.cancel();
    // Cancelling raises an error after the loop below has stopped listening.
    call.on('error', () => undefined);
    signal.addEventListener('abort', cancel);
    try {
      yield* call as AsyncIterable<Response>;
    } catch (error) {
      throw error instanceof Error && 'details' in error ? toIssuerError(this.address, error as ServiceError) : error;
    } finally {
      signal.removeEventListener('abort', cancel);
      cancel();
    }
  }

  private get address(): string {
    return this.replicas.addresses.join();
  }

  private unreachable(reason: string): IssuerError {
    return new IssuerError('unreachable', `cannot reach the issuer at ${this.address}: ${reason}`, true);
  }
}

function credentialsFor({ roots, trustDomain, credential }: IssuerEndpoint): ChannelCredentials {
  const bundles: BundleSource = { bundleFor: (claimed) => new Bundle(claimed, roots) };
  const isIssuer = (id: SpiffeId) => id.equals(SpiffeId.ofIssuer(trustDomain ?? id.trustDomain));
  return spiffeChannelCredentials(clientTlsOptions(credential, roots), (certificate) => {
    authenticateServer(certificate, bundles, isIssuer, Date.now());
  });
}
