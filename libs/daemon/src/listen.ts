import { once } from 'node:events';
import { isIPv6, type AddressInfo, type Server, type Socket } from 'node:net';
import { StartError } from './service.js';

export interface Address {
  /** Empty for every address: IPv6 and IPv4, or IPv4 alone where the kernel has no IPv6. */
  readonly host: string;
  readonly port: number;
}

const CAUSES: Partial<Record<string, string>> = {
  EADDRINUSE: 'the port is in use',
  EACCES: 'permission denied',
  EADDRNOTAVAIL: 'this machine has no such address',
  EAFNOSUPPORT: 'this machine has no IPv6',
  ENOTFOUND: 'the host name is unknown',
};
// A few seconds of TLS handshakes. With a longer queue, a storm has the server greeting clients that have given up.
// Beyond it the kernel ignores a new connection, which costs nothing, and the client's kernel asks again.
const BACKLOG = 512;

/** Returns the address that was bound, which tells what port 0 became. `flag` is the setting that chose it. */
export async function listen(server: Server, address: Address, flag: string): Promise<Address> {
  const { host, port } = address;
  try {
    await once(server.listen({ port, ...(host && { host }), backlog: BACKLOG }), 'listening');
  } catch (cause) {
    const { code = 'unknown error' } = cause as NodeJS.ErrnoException;
    const message = `cannot listen on ${formatAddress(address)}: ${CAUSES[code] ?? code}; choose another with ${flag}`;
    throw new StartError(message, { cause });
  }
  return { host, port: (server.address() as AddressInfo).port };
}

export function formatAddress({ host, port }: Address): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

/** A listener on every address sees an IPv4 peer as `::ffff:10.0.0.1`. Logs and limits know it as `10.0.0.1`. */
export function peerAddress(socket: Pick<Socket, 'remoteAddress'> | undefined): string | undefined {
  return socket?.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '');
}
