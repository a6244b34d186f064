import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { Agent, request } from 'node:https';
import type { Credentials } from './credentials.js';

export interface ApiRequest {
  readonly method: string;
  readonly path: string;
  readonly body?: object;
  readonly accept?: string | undefined;
  readonly signal: AbortSignal;
}

/**
 * Authenticated HTTPS to the API server. client-node's generated clients are not used, because they make a new TLS
 * connection for each request.
 */
export class Connection {
  private readonly agent = new Agent({ keepAlive: true, maxSockets: 128, timeout: 60_000 });

  constructor(private readonly credentials: Credentials) {}

  get server(): string {
    return this.credentials.server;
  }

  async send({ method, path, body, accept = 'application/json', signal }: ApiRequest): Promise<IncomingMessage> {
    const options = await this.credentials.options();
    const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/json';
    const payload = body ? JSON.stringify(body) : '';
    // Node gives a DELETE's body no length by itself. The server would miss it, and read it as the next request.
    const content = { 'content-type': type, 'content-length': Buffer.byteLength(payload) };
    const headers = Object.assign({ accept, 'user-agent': 'keybound' }, content, options.headers);
    const sent = request(this.server + path, { ...options, agent: this.agent, method, headers, signal });
    // Once there is a response, a failure reaches whoever is reading it.
    sent.on('error', () => undefined).end(payload);
    const [response] = (await once(sent, 'response')) as [IncomingMessage];
    if (response.statusCode === 401) this.credentials.expire();
    return response;
  }

  /** When one connection has gone silent the idle ones probably have too, and each would cost a request its timeout. */
  dropIdle(): void {
    for (const socket of Object.values(this.agent.freeSockets).flat()) socket?.destroy();
  }

  close(): void {
    this.agent.destroy();
  }
}
