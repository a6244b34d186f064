// The SDK at both ends of the ranges that its package.json declares. The issuer runs on the machine's own Node.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeSvidDirectory } from '@keybound/pki';
import {
  accessPolicy,
  freePort,
  run,
  scratchFolder,
  TestIssuer,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import { afterAll, expect, test } from 'vitest';

const CHECKOUT = join(import.meta.dirname, '../../..');
const LIBRARIES = ['files', 'pki', 'protocol', 'sdk', 'spiffe', 'timing', 'verify'];
const [SERVICE, CALLER] = ['billing/payments', 'shop/checkout'];
const manifestOf = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));

const [fetched, issuer] = await Promise.all([run(join(CHECKOUT, 'test/node/ranges.sh'), []), TestIssuer.start()]);
afterAll(() => issuer.stop());
if (fetched.status !== 0) throw new Error(fetched.stderr);
const cached = (name) => join(fetched.stdout.trim(), name);

await issuer.apply(workloadIdentity(SERVICE), workloadIdentity(CALLER), accessPolicy(SERVICE, { [CALLER]: ['read'] }));
const svidDirs = [scratchFolder(), scratchFolder()];
await writeSvidDirectory(svidDirs[0], await issuer.mint(SERVICE));
await writeSvidDirectory(svidDirs[1], await issuer.mint(CALLER));

/** A project with the oldest undici and grpc-js. It finds every other package one folder up, among the checkout's. */
function withOldestPackages() {
  const outer = scratchFolder();
  symlinkSync(join(CHECKOUT, 'node_modules'), join(outer, 'node_modules'));
  const project = join(outer, 'project');
  const install = (from, name) => cpSync(from, join(project, 'node_modules', name), { recursive: true });
  for (const name of LIBRARIES) {
    for (const part of ['dist', 'package.json'])
      install(join(CHECKOUT, 'libs', name, part), `@keybound/${name}/${part}`);
  }
  install(cached('undici'), 'undici');
  install(cached('grpc-js'), '@grpc/grpc-js');
  cpSync(join(import.meta.dirname, 'workload.js'), join(project, 'workload.js'));
  writeFileSync(join(project, 'package.json'), '{"type":"module"}');
  return project;
}
const projects = { oldest: withOldestPackages(), newest: import.meta.dirname };

// Nothing listens on the proxy's port, so a call that went through it would fail.
async function runWorkload(node, packages) {
  const proxy = `http://127.0.0.1:${await freePort()}`;
  const proxies = { grpc_proxy: proxy, https_proxy: proxy, HTTPS_PROXY: proxy, NODE_USE_ENV_PROXY: '1' };
  const program = join(projects[packages], 'workload.js');
  return run(cached(`${node}-node/bin/node`), [program, ...svidDirs], {
    env: { KEYBOUND_ISSUER: issuer.address, ...proxies },
  });
}

test('the oldest versions here are the ones declared', () => {
  const { engines, dependencies, peerDependencies } = manifestOf(join(CHECKOUT, 'libs/sdk'));
  expect(dependencies.undici).toBe(`^${manifestOf(cached('undici')).version}`);
  expect(peerDependencies['@grpc/grpc-js']).toBe(`^${manifestOf(cached('grpc-js')).version}`);
  expect(`${engines.node.split(' ')[0]}.0`).toBe(`>=${manifestOf(cached('oldest-node')).version.replace(/^v/, '')}`);
});

test.each([
  ['oldest', 'oldest'],
  ['oldest', 'newest'],
  ['newest', 'oldest'],
  ['newest', 'newest'],
])('on the %s Node with the %s packages it serves and calls, past any proxy variable', async (node, packages) => {
  const { status, stdout, stderr } = await runWorkload(node, packages);
  expect(status, stderr).toBe(0);
  const caller = workloadId(CALLER);
  expect(JSON.parse(stdout)).toEqual({ fetch: [caller, 'hello'], grpc: [caller, caller, caller] });
});

test('a server refuses Node 26.8 by name', async () => {
  expect(await runWorkload('refused', 'newest')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/Node 26\.8\.2 hides .* use Node 26\.9 or later/),
  });
});
