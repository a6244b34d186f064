import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync } from 'node:fs';
import { connect, createServer, type AddressInfo, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { promisify } from 'node:util';
import { clusterBinaries } from './binaries.js';
import type { Access } from './kubeconfig.js';

export interface NodeOptions {
  /** Images besides this checkout's: `keybound:0.1.0` and `postgres:15`. */
  readonly images?: readonly ('released' | 'postgres')[];
  /** Whether the node, its pods and its Services have only IPv6 addresses, and not only IPv4 ones. */
  readonly ipv6?: boolean;
}

const SCRIPTS = join(import.meta.dirname, '../../../../test/e2e/node/machine');

/** Builds whatever is not cached, and returns the node's root and the archives of its images. */
export async function nodeParts({ images = [] }: NodeOptions): Promise<{ root: string; archives: string[] }> {
  const roots = await pathFrom('roots.sh');
  const archives = [
    join(roots, 'pause.tar'),
    process.env.KEYBOUND_TEST_IMAGE ?? (await pathFrom('image.sh', 'current')),
  ];
  if (images.includes('released')) archives.push(await pathFrom('image.sh', 'released'));
  if (images.includes('postgres')) archives.push(join(roots, 'postgres.tar'));
  return { root: join(roots, 'root'), archives };
}

/** A whole cluster on one node, which test/e2e/node/machine/fence.sh keeps away from this machine. */
export class FencedNode {
  private constructor(
    readonly access: Access,
    /** Rejects if the node had failed, or has left anything behind. */
    readonly stop: () => Promise<void>,
  ) {}

  static async start(options: NodeOptions): Promise<FencedNode> {
    const { root, archives } = await nodeParts(options);
    const state = mkdtempSync(join(tmpdir(), 'keybound-node-'));
    const args = [state, root, clusterBinaries(), options.ipv6 ? 'ipv6' : 'ipv4', ...archives];
    // It is never sent a signal, not even the terminal's, so it can always clean up. Its input closes when we end.
    const fence = spawn(join(SCRIPTS, 'fence.sh'), args, { detached: true });
    let errors = '';
    fence.stderr.setEncoding('utf8').on('data', (text: string) => (errors += text));
    const ended = once(fence, 'close').then(([status]) => {
      if (status !== 0) throw new Error(`the test node failed:\n${errors}`);
    });
    await Promise.race([once(fence.stdout, 'data'), ended]);

    const shared = (name: string) => join(state, 'shared', name);
    const relay = await relayTo(shared('api.sock'));
    const access = {
      server: `https://127.0.0.1:${(relay.address() as AddressInfo).port}`,
      ca: readFileSync(shared('ca.crt'), 'utf8'),
      token: readFileSync(shared('token'), 'utf8').trim(),
    };
    return new FencedNode(access, () => {
      relay.close();
      fence.stdin.end();
      return ended;
    });
  }
}

async function pathFrom(script: string, ...args: string[]): Promise<string> {
  const { stdout } = await promisify(execFile)(join(SCRIPTS, script), args, { maxBuffer: 64 * 1024 * 1024 });
  return stdout.trim();
}

/** The node has no network link, so kubectl reaches it through a loopback port and a socket file. */
async function relayTo(socketPath: string): Promise<Server> {
  const server = createServer({ noDelay: true }, (client) => {
    pipeline(client, connect(socketPath), client, () => client.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server;
}
