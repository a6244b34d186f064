import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';

/** Stands between a client and a server on loopback, so that a test can break the network. */
export class TcpProxy {
  /** How many connections it has passed on. */
  accepted = 0;
  private readonly sockets = new Set<Socket>();
  private isCut = false;
  private readonly server = createServer((client) => {
    if (this.isCut) return void client.destroy();
    this.accepted++;
    const upstream = connect(this.targetPort, '127.0.0.1');
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ] as const) {
      this.sockets.add(from);
      from.on('error', () => undefined).on('close', () => this.sockets.delete(from) && to.destroy());
      from.pipe(to);
    }
  });

  private constructor(private targetPort: number) {}

  static async to(port: number, from = { host: '127.0.0.1', port: 0 }): Promise<TcpProxy> {
    const proxy = new TcpProxy(port);
    await once(proxy.server.listen(from), 'listening');
    return proxy;
  }

  get port(): number {
    return (this.server.address() as AddressInfo).port;
  }

  get open(): number {
    return this.sockets.size / 2;
  }

  /** The open connections go silent for good, as when a firewall forgets them. New ones work. */
  stall(): void {
    for (const socket of this.sockets) socket.unpipe().pause();
  }

  /** New connections go to another server, as when a name is moved. The open ones stay where they are. */
  moveTo(port: number): void {
    this.targetPort = port;
  }

  /** Resets every connection, and each new one, until {@link restore}. */
  cut(): void {
    this.isCut = true;
    for (const socket of this.sockets) socket.destroy();
  }

  restore(): void {
    this.isCut = false;
  }

  close(): void {
    this.cut();
    this.server.close();
  }
}
