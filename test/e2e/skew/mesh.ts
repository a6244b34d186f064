import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { accessPolicy, eventually, scratchFolder, workloadId, workloadIdentity } from '@keybound/testing';
import { expect } from 'vitest';
import { VERSIONS, type Version } from './versions.js';

const SCOPE = 'payments.charge';
const CALL_TIMEOUT_MS = 20_000;
export const PATIENCE_MS = 60_000;

/** Runs that version's `keybound` at the issuer's admin socket, and returns what it printed. */
export async function cli({ testing }: Version, issuer, ...args: string[]): Promise<string> {
  const { status, stdout, stderr } = await testing.keybound([...args, '--data-dir', issuer.dataDir]);
  expect(status, `keybound ${args.join(' ')}: ${stdout}${stderr}`).toBe(0);
  return stdout;
}

/** Runs that version's agent on the socket, state and join token of `folder`. */
export async function startAgent({ testing }: Version, issuer, folder: string) {
  const agent = new testing.TestProcess(process.execPath, [
    ...[testing.KEYBOUND_BIN, 'agent', '--issuer', issuer.address, '--trust-bundle', issuer.trustBundle],
    ...['--join-token-file', join(folder, 'token'), '--state-dir', join(folder, 'state')],
    ...['--socket', join(folder, 'agent.sock')],
  ]);
  await agent.logged('agent ready');
  return agent;
}

/** A caller and a service of each version, and a caller that has its identity from an agent. */
export class Mesh {
  readonly callers = [];
  readonly services = [];
  readonly agentFolder = scratchFolder();
  readonly agentEndpoint = `unix://${join(this.agentFolder, 'agent.sock')}`;
  agent;
  private readonly closers: (() => unknown)[] = [];

  constructor(private readonly issuer) {}

  /**
   * @param tools Whose command line and agent to use. The SDK behind the agent is of the other version.
   * @param ttl The lifetime of every certificate.
   */
  async start(tools: Version, ttl: string): Promise<void> {
    const { issuer } = this;
    const workloads = ['shop/agent', ...VERSIONS.flatMap(({ name }) => [`shop/${name}`, `billing/${name}`])];
    const resources = [
      ...workloads.map((workload) => workloadIdentity(workload, { ttl })),
      ...VERSIONS.map(({ name }) => accessPolicy(`billing/${name}`, { 'spiffe://example.org/ns/shop/*': [SCOPE] })),
    ];
    const file = join(scratchFolder(), 'resources.yaml');
    writeFileSync(file, resources.map((resource) => JSON.stringify(resource)).join('\n---\n'));
    await cli(tools, issuer, 'apply', '-f', file);

    const token = await cli(tools, issuer, 'join-token', 'create', '--id', workloadId('shop/agent'));
    writeFileSync(join(this.agentFolder, 'token'), token);
    this.agent = await startAgent(tools, issuer, this.agentFolder);
    this.closers.push(() => this.agent.stop());

    for (const version of VERSIONS) {
      await this.serve(version);
      await this.addCaller(version, { joinToken: await issuer.joinToken(`shop/${version.name}`) });
      if (version !== tools) await this.addCaller(version, { workloadApi: this.agentEndpoint });
    }
  }

  get identities() {
    return [...this.callers, ...this.services].map(({ identity }) => identity);
  }

  /** Waits until each of `callers` is served by each service, over both protocols. */
  async expectServed(callers = this.callers): Promise<void> {
    for (const caller of callers) {
      const served = Array(2 * VERSIONS.length).fill(`served ${caller.identity.id}`);
      await eventually(async () => expect(await this.answersTo(caller)).toEqual(served), PATIENCE_MS);
    }
  }

  /** What each service answers over HTTPS and over gRPC, or why the call failed. */
  answersTo({ version, identity }): Promise<string[]> {
    const calls = this.services.flatMap(({ identity: { id }, url, address }) => [
      async () => (await identity.fetch(`${id}`)(url, { signal: AbortSignal.timeout(CALL_TIMEOUT_MS) })).text(),
      async () => {
        const client = new version.payments.PaymentsClient(address, ...identity.grpcCredentials(`${id}`));
        const charge = promisify(client.charge.bind(client));
        const answer = charge({ cents: 1 }, { deadline: Date.now() + CALL_TIMEOUT_MS });
        return (await answer.finally(() => client.close())).receipt;
      },
    ]);
    return Promise.all(calls.map((call) => call().catch((error) => `${error.message} ${error.cause?.message ?? ''}`)));
  }

  async close(): Promise<void> {
    for (const close of this.closers.splice(0).reverse()) await close();
  }

  private async load({ sdk }: Version, source: object) {
    const { address: issuer, trustBundle } = this.issuer;
    const identity = await sdk.loadIdentity({ issuer, trustBundle, ...source });
    // Restarts and revocations are reported here, and the tests judge by the calls.
    identity.onError(() => {});
    this.closers.push(() => identity.close());
    return identity;
  }

  private async addCaller(version: Version, source: object): Promise<void> {
    this.callers.push({ version, identity: await this.load(version, source) });
  }

  // Over gRPC it checks tokens with the SDK's verifier, and over HTTPS with one that stands alone.
  private async serve(version: Version): Promise<void> {
    const { name, sdk, grpc, verify, verifyGrpc, verifyHttps, payments } = version;
    const { address: issuer, trustBundle } = this.issuer;
    const identity = await this.load(version, { joinToken: await this.issuer.joinToken(`billing/${name}`) });
    const verifier = await verify.createVerifier({ audience: `${identity.id}`, issuer, trustBundle, onError() {} });
    const answer = (_request, response, { subject }) => response.end(`served ${subject}`);
    const https = identity.createHttpsServer(
      verifyHttps.requireToken(verifier, { scopes: [SCOPE] }, answer),
      sdk.allowAny(),
    );
    await once(https.listen(0, '127.0.0.1'), 'listening');

    const scopes = { '/billing.v1.Payments/Charge': [SCOPE] };
    const server = new grpc.Server({ interceptors: [verifyGrpc.requireToken(identity.verifier, { scopes })] });
    server.addService(payments.PaymentsService, {
      charge: (call, reply) => reply(null, { receipt: `served ${verifyGrpc.callerOf(call).subject}` }),
    });
    const bind = promisify(server.bindAsync.bind(server));
    const port = await bind('127.0.0.1:0', identity.grpcServerCredentials(sdk.allowAny()));

    this.closers.push(() => {
      https.close().closeAllConnections();
      server.forceShutdown();
      verifier.close();
    });
    this.services.push({ identity, url: `https://127.0.0.1:${https.address().port}`, address: `127.0.0.1:${port}` });
  }
}
