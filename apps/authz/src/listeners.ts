import { createServer as createHttpServer, type RequestListener } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { createServer } from 'node:net';
import { promisify } from 'node:util';
import { ServerCredentials, type Server } from '@grpc/grpc-js';
import { drain, drainGrpc, formatAddress, listen, listenOnSocket, StartError, type Service } from '@keybound/daemon';
import type { Authorizer, Identity } from '@keybound/sdk';
import { SECOND } from '@keybound/timing';
import type { Endpoint } from './settings.js';

export interface Listener extends Service {
  /** As it would be given in a flag, with the port that was bound. */
  readonly address: string;
}

/** The SVID to serve with, and the proxies to admit. There is one whenever an endpoint is an address. */
export type MutualTls = { readonly identity: Identity; readonly allow: Authorizer } | undefined;

const GRACE_MS = 10 * SECOND;
const MAX_CONNECTIONS = 10_000;
// Room for all that nginx takes from a client by default, and a certificate. nginx closes idle connections sooner.
const HTTP_OPTIONS = { maxHeaderSize: 64 * 1024, keepAliveTimeout: 75 * SECOND };

export async function listenForNginx(handler: RequestListener, endpoint: Endpoint, tls: MutualTls): Promise<Listener> {
  const flag = '--nginx-listen';
  let server, address;
  if (typeof endpoint === 'string') {
    await listenOnSocket((server = createHttpServer(HTTP_OPTIONS, handler)), endpoint, flag);
    address = `unix:${endpoint}`;
  } else {
    const { identity, allow } = required(tls);
    identity.secureHttpsServer((server = createHttpsServer(HTTP_OPTIONS, handler)), allow);
    address = formatAddress(await listen(server, endpoint, flag));
  }
  server.maxConnections = MAX_CONNECTIONS;
  return { address, close: () => drain(server, GRACE_MS) };
}

export async function listenForEnvoy(server: Server, endpoint: Endpoint, tls: MutualTls): Promise<Listener> {
  const flag = '--envoy-listen';
  if (typeof endpoint === 'string') {
    const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
    const socket = createServer((connection) => injector.injectConnection(connection));
    socket.maxConnections = MAX_CONNECTIONS;
    await listenOnSocket(socket, endpoint, flag);
    return { address: `unix:${endpoint}`, close: () => drainGrpc([server], socket, GRACE_MS) };
  }
  const { identity, allow } = required(tls);
  const bind = promisify(server.bindAsync.bind(server));
  const bindAt = (host: string) => bind(formatAddress({ ...endpoint, host }), identity.grpcServerCredentials(allow));
  // grpc-js needs a host, so this does what Node does without one.
  const binding = endpoint.host ? bindAt(endpoint.host) : bindAt('::').catch(() => bindAt('0.0.0.0'));
  const port = await binding.catch((cause: unknown) => {
    throw new StartError(`cannot listen on ${formatAddress(endpoint)}; choose another with ${flag}`, { cause });
  });
  return { address: formatAddress({ ...endpoint, port }), close: () => drainGrpc([server], undefined, GRACE_MS) };
}

function required(tls: MutualTls): NonNullable<MutualTls> {
  if (!tls) throw new Error('an address cannot be served without an identity');
  return tls;
}
