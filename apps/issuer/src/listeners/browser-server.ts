import type { RequestListener } from 'node:http';
import { createServer, type Server } from 'node:https';
import type { Socket } from 'node:net';

const sockets = new WeakSet<Socket>();

/** A second door to the same routes, with the first one's timeouts. Its handshake asks for no certificate, so no browser offers its user a choice of them. */
export function createBrowserServer(
  routes: RequestListener,
  { headersTimeout, requestTimeout, keepAliveTimeout }: Server,
): Server {
  const timeouts = { connectionsCheckingInterval: 1000, headersTimeout, requestTimeout, keepAliveTimeout };
  const server = createServer({ requestCert: false, handshakeTimeout: 30_000, noDelay: true, ...timeouts }, routes);
  return server.prependListener('secureConnection', (socket: Socket) => void sockets.add(socket));
}

export function isBrowserConnection(socket: Socket): boolean {
  return sockets.has(socket);
}
