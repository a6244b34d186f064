import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Registry } from 'prom-client';
import type { Health } from './health.js';
import { listen, type Address } from './listen.js';

const MAX_CONNECTIONS = 256;
const TIMEOUT_MS = 10_000;

/** Serves /healthz, /readyz and /metrics over plain HTTP. */
export class OpsServer {
  private readonly server = createServer(
    { requestTimeout: TIMEOUT_MS, headersTimeout: TIMEOUT_MS },
    (request, response) => {
      this.answer(request, response).catch(() => send(response, 500, 'internal error\n'));
    },
  );

  constructor(
    private readonly registry: Pick<Registry, 'metrics' | 'contentType'>,
    private readonly health: Health,
  ) {
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.timeout = TIMEOUT_MS;
  }

  listen(address: Address): Promise<Address> {
    return listen(this.server, address, '--ops-listen');
  }

  async close(): Promise<void> {
    this.server.close().closeAllConnections();
    await once(this.server, 'close');
  }

  private async answer({ method, url = '' }: IncomingMessage, response: ServerResponse): Promise<ServerResponse> {
    if (method !== 'GET' && method !== 'HEAD') return send(response.setHeader('allow', 'GET, HEAD'), 405, 'use GET\n');
    switch (url.split('?')[0]) {
      case '/healthz':
        return send(response, 200, 'ok\n');
      case '/readyz': {
        const { state, findings } = this.health.report();
        const lines = findings.map((found) => (found.state === 'degraded' ? `degraded: ${found.cause}` : found.cause));
        return send(response, state === 'unable' ? 503 : 200, `${lines.join('\n') || 'ok'}\n`);
      }
      case '/metrics':
        return send(response, 200, await this.registry.metrics(), this.registry.contentType);
      default:
        return send(response, 404, 'try /healthz, /readyz or /metrics\n');
    }
  }
}

function send(
  response: ServerResponse,
  status: number,
  body: string,
  type = 'text/plain; charset=utf-8',
): ServerResponse {
  return response.writeHead(status, { 'content-type': type }).end(body);
}
