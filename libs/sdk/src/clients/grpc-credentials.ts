import { CallCredentials, ChannelCredentials, type ClientOptions, type experimental } from '@grpc/grpc-js';
import type { Revocations } from '../revocations.js';
import type { Rotator } from '../rotator.js';
import type { TokenRequest } from '../tokens/token-request.js';
import { RotatingChannel } from './grpc-channel.js';
import { ServerCheck } from './server-check.js';

/** The second and third arguments of a generated client's constructor. Neither works without the other. */
export type GrpcClientArguments = [credentials: ChannelCredentials, options: ClientOptions];

const USAGE = 'write new Client(address, ...identity.grpcCredentials(audience))';

export function grpcClientArguments(
  rotator: Rotator,
  revocations: Revocations,
  request: TokenRequest,
): GrpcClientArguments {
  const server = new ServerCheck(rotator, revocations, request.audience);
  return [new IdentityCredentials(rotator, request, server, CallCredentials.createEmpty()), { channelFactoryOverride }];
}

const channelFactoryOverride: ClientOptions['channelFactoryOverride'] = (address, credentials, options) => {
  if (credentials instanceof IdentityCredentials) return credentials.openChannel(address, options);
  throw new TypeError(`Keybound's channel options were given without their credentials; ${USAGE}`);
};

/**
 * Tells the channel factory whom to call. Credentials cannot make grpc-js drain a connection, so on their own these
 * would go on presenting a certificate after it had expired. They refuse to connect instead.
 */
class IdentityCredentials extends ChannelCredentials {
  constructor(
    private readonly rotator: Rotator,
    private readonly request: TokenRequest,
    private readonly server: ServerCheck,
    private readonly callCredentials: CallCredentials,
  ) {
    super();
  }

  openChannel(address: string, options: ClientOptions): RotatingChannel {
    const { request, server, callCredentials } = this;
    return new RotatingChannel(this.rotator, { address, options, request, server, callCredentials });
  }

  override compose(other: CallCredentials): ChannelCredentials {
    return new IdentityCredentials(this.rotator, this.request, this.server, this.callCredentials.compose(other));
  }

  _isSecure(): boolean {
    return true;
  }

  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(): experimental.SecureConnector {
    const refuse = () => Promise.reject(new Error(`Keybound's credentials were given without their options; ${USAGE}`));
    return {
      waitForReady: refuse,
      connect: refuse,
      getCallCredentials: () => CallCredentials.createEmpty(),
      destroy: () => undefined,
    };
  }
}
