import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { systemClock, type Cancel } from '@keybound/timing';
import type { Registry } from 'prom-client';
import { healthMetrics, logHealthChanges } from './health-reports.js';
import type { Health } from './health.js';
import { listen, type Address } from './listen.js';
import type { Logger } from './logger.js';

const MAX_CONNECTIONS = 256;
const TIMEOUT_MS = 10_000;

/** Serves /healthz, /readyz and /metrics over plain HTTP. It adds the metrics of health, and logs its changes. */
export class OpsServer {
  private readonly server = createServer(
    { requestTimeout: TIMEOUT_MS, headersTimeout: TIMEOUT_MS },
    (request, response) => {
      this.answer(request, response).catch(() => send(response, 500, 'internal error\n'));
    },
  );
  private stopLogging: Cancel | undefined;

  constructor(
    private readonly registry: Pick<Registry, 'metrics' | 'contentType'>,
    private readonly health: Health,
    private readonly log?: Logger,
  ) {
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.timeout = TIMEOUT_MS;
  }

  async listen(address: Address): Promise<Address> {
    const bound = await listen(this.server, address, '--ops-listen');
    this.stopLogging = this.log && logHealthChanges(this.health, this.log, systemClock);
    return bound;
  }

  async close(): Promise<void> {
    this.stopLogging?.();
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
      case '/metrics': {
        const metrics = (await this.registry.metrics()) + healthMetrics(this.health);
        return send(response, 200, metrics, this.registry.contentType);
      }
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
