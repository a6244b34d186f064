import {
  CallCredentials,
  Channel,
  connectivityState,
  Metadata,
  status,
  type ChannelInterface,
  type ChannelOptions,
} from '@grpc/grpc-js';
import { IssuerError, spiffeChannelCredentials, spiffeChannelOptions } from '@keybound/protocol';
import { asError } from '@keybound/verify/internal';
import { GrpcProver } from '../dpop/grpc-prover.js';
import type { Generation } from '../generation.js';
import type { Rotator } from '../rotator.js';
import { actingFor, type TokenRequest } from '../tokens/token-request.js';
import { DeferredCall, type CallArguments, type CallHost } from './grpc-call.js';
import { NonceRetryingCall } from './grpc-nonce-call.js';
import { OnBehalfOf } from './on-behalf-of.js';
import { Pool, type Transport } from './pool.js';
import type { ServerCheck } from './server-check.js';

interface Target {
  readonly address: string;
  readonly options: ChannelOptions;
  readonly request: TokenRequest;
  readonly server: ServerCheck;
  /** The user's own, sent along with the token. */
  readonly callCredentials: CallCredentials;
}

/** Looks like one channel to a generated client, and gives each call to the current generation's real one. */
export class RotatingChannel implements ChannelInterface, CallHost {
  private pool: Pool<Channel>;
  private closed = false;
  private readonly prover = new GrpcProver();

  constructor(
    private readonly rotator: Rotator,
    private readonly target: Target,
  ) {
    // Opened now, so that a bad address or option throws from the client's constructor, as it does without Keybound.
    this.pool = this.openPool();
  }

  createCall(...call: CallArguments): DeferredCall | NonceRetryingCall {
    if (this.closed) throw new Error('Channel has been shut down');
    const create = () => new DeferredCall(this, call);
    return this.target.request.dpop ? new NonceRetryingCall(create, this.prover) : create();
  }

  acquire(): Pool<Channel> | Error {
    return this.closed ? new Error('Channel closed before call started') : (this.rotator.fault ?? this.currentPool());
  }

  credentialsFor({ generation }: Pool<Channel>, given: CallCredentials | undefined): CallCredentials {
    const { request } = this.target;
    if (given instanceof OnBehalfOf) {
      return tokenCredentials(generation, actingFor(given.caller, request), this.prover).compose(given.others);
    }
    const token = tokenCredentials(generation, request, this.prover);
    return given ? token.compose(given) : token;
  }

  getConnectivityState(tryToConnect: boolean): connectivityState {
    return this.isShutDown
      ? connectivityState.SHUTDOWN
      : this.currentPool().connections.getConnectivityState(tryToConnect);
  }

  /** A watcher is also called when its channel is replaced, which it sees as a change of state. */
  watchConnectivityState(...watch: Parameters<ChannelInterface['watchConnectivityState']>): void {
    if (this.isShutDown) throw new Error('Channel has been shut down');
    this.currentPool().connections.watchConnectivityState(...watch);
  }

  getTarget(): string {
    return this.pool.connections.getTarget();
  }

  getChannelzRef(): ReturnType<ChannelInterface['getChannelzRef']> {
    return this.pool.connections.getChannelzRef();
  }

  /** Calls that have started still finish. */
  close(): void {
    this.closed = true;
    this.pool.retire();
  }

  private get isShutDown(): boolean {
    return this.closed || this.rotator.closed;
  }

  private currentPool(): Pool<Channel> {
    if (!this.pool.takesCalls()) this.pool = this.openPool();
    return this.pool;
  }

  private openPool(): Pool<Channel> {
    const { address, options, server, callCredentials } = this.target;
    const transport: Transport<Channel> = {
      open: (generation, { authenticate, watch }) => {
        const credentials = spiffeChannelCredentials(generation.clientTls, authenticate, watch).compose(
          callCredentials,
        );
        return new Channel(address, credentials, { ...spiffeChannelOptions(address), ...options });
      },
      // Not at once: closing calls the channel's watchers, which would open the next pool from inside this one's end.
      close: (channel) => queueMicrotask(() => channel.close()),
    };
    return new Pool(this.rotator, server, transport);
  }
}

// grpc-js asks only once it has a connection, so the token is as fresh as can be and the server is already known.
function tokenCredentials({ tokens }: Generation, request: TokenRequest, prover: GrpcProver): CallCredentials {
  const metadataFor = async (path: string) => {
    const token = await tokens.get(request);
    if (request.dpop) return prover.metadata(request.dpop, request.audience, path, token);
    const metadata = new Metadata();
    metadata.set('authorization', `Bearer ${token}`);
    return metadata;
  };
  return CallCredentials.createFromMetadataGenerator((call, done) => {
    metadataFor(call.method_name).then(
      (metadata) => done(null, metadata),
      (cause: unknown) => {
        const code = cause instanceof IssuerError && !cause.retryable ? status.PERMISSION_DENIED : status.UNAVAILABLE;
        done(Object.assign(new Error(`no token for ${request.audience}: ${asError(cause).message}`), { code }));
      },
    );
  });
}
