import type { Socket } from 'node:net';
import { ChannelCredentials, type experimental } from '@grpc/grpc-js';

/**
 * Behaves as the credentials that it wraps, and shows each connection to `watch`, which grpc-js otherwise hides. It also
 * ends what grpc-js leaves behind when a channel closes: a handshake that a frozen server never answers, which would keep
 * the process alive, and one more attempt after a failure, which would stay open.
 */
export class WatchedCredentials extends ChannelCredentials {
  constructor(
    private readonly inner: ChannelCredentials,
    private readonly watch?: (socket: Socket) => void,
  ) {
    super();
  }

  _isSecure(): boolean {
    return this.inner._isSecure();
  }

  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(
    ...parameters: Parameters<ChannelCredentials['_createSecureConnector']>
  ): experimental.SecureConnector {
    const connector = this.inner._createSecureConnector(...parameters);
    const shakingHands = new Set<Socket>();
    let isClosed = false;
    const closed = () => Promise.reject(new Error('the channel has been closed'));
    return {
      connect: async (socket) => {
        if (isClosed) {
          socket.destroy();
          return closed();
        }
        shakingHands.add(socket);
        const result = await connector.connect(socket).finally(() => shakingHands.delete(socket));
        this.watch?.(result.socket);
        return result;
      },
      waitForReady: () => (isClosed ? closed() : connector.waitForReady()),
      getCallCredentials: () => connector.getCallCredentials(),
      destroy: () => {
        isClosed = true;
        for (const socket of shakingHands) socket.destroy();
        connector.destroy();
      },
    };
  }
}
