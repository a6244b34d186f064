// The servers run in this process, where their routes and metrics can be seen before any request has used them.
import { subscribe } from 'node:diagnostics_channel';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { resolveSettings } from '@keybound/daemon/settings';
import { createLogger } from '@keybound/daemon';
import { keybound, scratchFolder, workloadId, workloadIdentity } from '@keybound/testing';
import { TestUpstream } from '@keybound/testing/login';
import { Registry } from 'prom-client';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { startAuthz } from '../../apps/authz/dist/index.js';
import { authzSettings } from '../../apps/authz/dist/settings.js';
import { startIssuer } from '../../apps/issuer/dist/index.js';
import { issuerSettings } from '../../apps/issuer/dist/settings.js';
import { startOperator } from '../../apps/operator/dist/index.js';
import { operatorSettings } from '../../apps/operator/dist/settings.js';

const ANY = '127.0.0.1:0';
const [dataDir, svidDir, folder] = [scratchFolder(), scratchFolder(), scratchFolder()];
const registered = vi.spyOn(Registry.prototype, 'registerMetric');
const routes = [];
const running = [];
let issuer, authz, operator;

/** Resolves with the addresses that the server logs, and a line for each metric of its own. */
async function start(startServer, table, flags) {
  const logs = [];
  const log = createLogger('test', 'info', { write: (line) => logs.push(JSON.parse(line)) });
  registered.mockClear();
  running.push(await startServer(await resolveSettings(table, { flags: { opsListen: ANY, ...flags }, env: {} }), log));
  const metrics = registered.mock.calls.map(([{ name, type, labelNames }]) => `${name}{${labelNames}} ${type}`);
  return { ...logs.find(({ ops }) => ops), metrics: metrics.filter((line) => line.startsWith('keybound_')) };
}

/** These are not in a registry, so they are read from a scrape. */
async function healthMetricsOf({ ops }) {
  const scraped = await (await fetch(`http://${ops}/metrics`)).text();
  const families = scraped.matchAll(/^# TYPE (keybound_health_\w+) (\w+)\n\w+(\{.*\})/gm);
  return Array.from(families, ([, name, type, labels]) => `${name}${labels.replace(/="[^"]*"/g, '')} ${type}`);
}

function save(name, contents) {
  writeFileSync(join(folder, name), JSON.stringify(contents));
  return join(folder, name);
}

beforeAll(async () => {
  subscribe('fastify.initialization', ({ fastify }) =>
    fastify.addHook('onRoute', ({ method, url }) => void routes.push(`${url} ${method}\n`)),
  );
  const upstream = await TestUpstream.start();
  running.push({ close: () => upstream.stop() });
  const [, loginIssuer, , loginClientId, , loginCaFile, , loginClientSecretFile] = upstream.args;
  issuer = await start(startIssuer, issuerSettings, {
    ...{ dataDir, trustDomain: 'example.org', grpcListen: ANY, httpsListen: ANY, loginListen: ANY },
    ...{ loginIssuer, loginClientId, loginCaFile, loginClientSecretFile },
  });
  const common = { issuer: issuer.grpc, trustBundle: join(dataDir, 'bundle.pem') };

  const id = workloadId('edge/proxy');
  await keybound(['apply', '-f', save('identity.json', workloadIdentity('edge/proxy')), '--data-dir', dataDir]);
  await keybound(['svid', 'mint', '--id', id, '--out', svidDir, '--data-dir', dataDir]);
  authz = await start(startAuthz, authzSettings, { ...common, audience: id, proxyId: id, svidDir, nginxListen: ANY });

  // The issuer refuses this token, and until it accepts one the operator sends nothing to its cluster.
  const kubeconfig = save('kubeconfig', {
    clusters: [{ name: 'test', cluster: { server: `https://${issuer.https}` } }],
    users: [{ name: 'test', user: {} }],
    contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
    'current-context': 'test',
  });
  operator = await start(startOperator, operatorSettings, { ...common, kubeconfig, tokenFile: save('token', 1) });
}, 120_000);

afterAll(async () => {
  for (const server of running.reverse()) await server.close();
});

test("the issuer's HTTPS routes, with login on", async () => {
  await expect(routes.sort().join('')).toMatchFileSnapshot('routes.txt');
});

test('metrics, each declared once', async () => {
  const scraped = await (await fetch(`http://${authz.ops}/metrics`)).text();
  const declared = [...scraped.matchAll(/^# TYPE (keybound_\w+) (\w+)$/gm)];
  expect(new Set(declared.map(([, name]) => name)).size).toBe(declared.length);
  const ofIdentity = declared
    .filter(([, name]) => scraped.includes(`${name}{spiffe_id=`))
    .map(([, name, type]) => `${name}{spiffe_id} ${type}`);
  const sections = {
    issuer: [...issuer.metrics, ...(await healthMetricsOf(issuer))],
    operator: [...operator.metrics, ...(await healthMetricsOf(operator))],
    authz: [...authz.metrics, ...ofIdentity, ...(await healthMetricsOf(authz))],
  };
  const text = Object.entries(sections).map(([name, lines]) => `${[name, ...lines.sort()].join('\n  ')}\n`);
  await expect(text.join('\n')).toMatchFileSnapshot('metrics.txt');
});

test.each(['/healthz', '/readyz', '/metrics'])('each server has %s', async (path) => {
  for (const { ops } of [issuer, authz, operator]) {
    expect((await fetch(`http://${ops}${path}`)).status).toBeOneOf([200, 503]);
  }
});
