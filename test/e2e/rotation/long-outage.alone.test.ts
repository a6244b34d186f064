// The chart's lifetimes, 120 times shorter: certificates of 60 seconds and tokens of 40, so 30 minutes are 15 seconds.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { BoundTokenServiceService } from '@keybound/protocol/workload-api';
import { loadIdentity } from '@keybound/sdk';
import {
  accessPolicy,
  freePort,
  keybound,
  scratchFolder,
  TestAgent,
  TestIssuer,
  TestProcess,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import { MINUTE, parseDuration, SECOND } from '@keybound/timing';
import { decodeJwt } from 'jose';
import { expect, test } from 'vitest';
import { clientOf } from '../../integration/agent/client.js';

const SCALE = 120;
const ROOT = join(import.meta.dirname, '../../..');
const chart = readFileSync(join(ROOT, 'k8s/chart/templates/_settings.tpl'), 'utf8');
const scaled = (name) =>
  parseDuration(new RegExp(`set \\$settings "KEYBOUND_${name}" "(\\w+)"`).exec(chart)[1]) / SCALE;
const [SVID_MS, TOKEN_MS] = [scaled('SVID_TTL'), scaled('TOKEN_TTL')];
const [INVOICES, RARE] = ['billing/invoices', 'billing/rare'];
const sleepUntil = (time) => setTimeout(Math.max(time - Date.now(), 0));

async function startService(issuer, workload) {
  const port = await freePort();
  const env = {
    KEYBOUND_ISSUER: issuer.address,
    KEYBOUND_TRUST_BUNDLE: issuer.trustBundle,
    KEYBOUND_JOIN_TOKEN: await issuer.joinToken(workload),
    KEYBOUND_STATE_DIR: scratchFolder(),
    PORT: String(port),
  };
  const start = async () => {
    service.process = new TestProcess(process.execPath, [join(ROOT, 'examples/dist/https/server.js')], { env });
    await service.process.logged('listening');
  };
  const service = { id: workloadId(workload), url: `https://127.0.0.1:${port}/`, process: undefined, start };
  await start();
  return service;
}

const FAULTS = {
  killed: { begin: (issuer) => issuer.stop('SIGKILL'), end: (issuer) => issuer.start() },
  frozen: { begin: (issuer) => issuer.process.signal('SIGSTOP'), end: (issuer) => issuer.process.signal('SIGCONT') },
};

// A token has least left just before its refresh, and a certificate just before its renewal.
const WORST_MOMENTS = {
  token: async (caller) => decodeJwt(await caller.token(workloadId(INVOICES))).iat * SECOND + TOKEN_MS / 2 - 300,
  certificate: async ({ svid }) => svid.notAfter - 0.55 * SVID_MS - 300,
};

test.for([
  ['killed', 'token'],
  ['frozen', 'certificate'],
])(
  'no call fails while the issuer is %s at the worst moment for a %s, and everything restarts',
  async ([fault, moment], { onTestFinished }) => {
    const issuer = await TestIssuer.start({
      args: ['--svid-ttl', `${SVID_MS / SECOND}s`, '--token-ttl', `${TOKEN_MS / SECOND}s`],
    });
    onTestFinished(() => issuer.stop('SIGKILL'));
    await issuer.apply(
      ...['shop/checkout', 'shop/agent', INVOICES, RARE].map((name) => workloadIdentity(name)),
      ...[INVOICES, RARE].map((name) => accessPolicy(name, { 'spiffe://example.org/ns/shop/*': ['invoices.read'] })),
    );
    const status = JSON.parse((await keybound(['status', '--json', '--data-dir', issuer.dataDir])).stdout);
    const outageMs = status.survivableOutage.seconds * SECOND;
    expect(outageMs * SCALE).toBeGreaterThanOrEqual(30 * MINUTE);

    const [steady, restarted, rare] = [
      await startService(issuer, INVOICES),
      await startService(issuer, INVOICES),
      await startService(issuer, RARE),
    ];
    const agent = await TestAgent.start(issuer, 'shop/agent', [
      '--state-dir',
      scratchFolder(),
      '--prefetch',
      workloadId(RARE),
    ]);
    onTestFinished(() => Promise.all([steady, restarted, rare, agent].map((one) => one.process.stop('SIGKILL'))));
    const common = { issuer: issuer.address, trustBundle: issuer.trustBundle };
    const load = async (options) => {
      const identity = await loadIdentity({ ...common, ...options });
      identity.onError(() => {});
      onTestFinished(() => identity.close());
      return identity;
    };
    const saving = {
      joinToken: await issuer.joinToken('shop/checkout'),
      stateDir: scratchFolder(),
      prefetch: [rare.id],
    };
    const [caller, restarting] = [
      await load({ joinToken: await issuer.joinToken('shop/checkout') }),
      await load(saving),
    ];

    const traffic = { isOver: false, served: 0, failures: [] };
    const call = async (identity, { id, url }) => {
      const answer = await identity
        .fetch(id)(url)
        .then(
          (response) => response.text(),
          (error) => `${error.message} ${error.cause?.message}`,
        );
      if (answer.endsWith(` for ${identity.id}`)) traffic.served++;
      else traffic.failures.push(answer);
    };
    const lanes = Array.from({ length: 4 }, async () => {
      while (!traffic.isOver && traffic.failures.length < 20) await call(caller, steady).then(() => setTimeout(20));
    });
    onTestFinished(() => void (traffic.isOver = true));
    await call(restarting, restarted);

    await sleepUntil(await WORST_MOMENTS[moment](caller));
    const [endsAt, serial] = [Date.now() + outageMs, caller.svid.serial];
    await FAULTS[fault].begin(issuer);
    restarting.close();
    const restart = (one) => one.process.stop('SIGKILL').then(() => one.start());
    const [back] = await Promise.all([load(saving), restart(restarted), restart(rare), restart(agent)]);
    for (const service of [restarted, rare]) await call(back, service);
    const request = { audience: rare.id, scopes: [], certificateThumbprint: '' };
    const { accessToken } = await clientOf(agent).call(BoundTokenServiceService.fetchToken, request);
    expect(decodeJwt(accessToken).exp * SECOND).toBeGreaterThan(endsAt);
    await sleepUntil(endsAt - SECOND);
    for (const service of [restarted, rare]) await call(back, service);
    expect(caller.svid.serial).toBe(serial);
    await FAULTS[fault].end(issuer);

    // Past the end of everything that was held during the outage.
    await sleepUntil(Math.max(caller.svid.notAfter, back.svid.notAfter) + SECOND);
    for (const service of [restarted, rare]) await call(back, service);
    traffic.isOver = true;
    await Promise.all(lanes);
    console.log(
      `${fault} for ${outageMs / SECOND} s: ${traffic.served} calls served, ${traffic.failures.length} failed`,
    );
    expect(traffic.failures).toEqual([]);
    expect(traffic.served).toBeGreaterThan(500);
  },
);
