import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../eventually.js';
import { freePort } from '../free-port.js';
import { scratchFolder, TestProcess } from '../processes.js';
import { ApiClient } from './api-client.js';
import { clusterBinaries } from './binaries.js';
import type { Access } from './kubeconfig.js';

export interface ControlPlaneOptions {
  /** How PodCertificateRequest and ClusterTrustBundle are served. `v1beta1` emulates Kubernetes 1.36. Default `v1`. */
  readonly certificateApis?: keyof typeof CERTIFICATE_API_FLAGS;
  /** Whether etcd waits for the disk, as it does in production. Default false. */
  readonly fsync?: boolean;
  /** Whether the `iss` of its tokens is its own address, at which they can be checked by OpenID discovery. */
  readonly discoverable?: boolean;
  /** Further flags for kube-apiserver. */
  readonly apiServerArgs?: readonly string[];
}

const gates = (on: boolean) =>
  `--feature-gates=PodCertificateRequest=${String(on)},ClusterTrustBundle=${String(on)},ClusterTrustBundleProjection=${String(on)}`;

const NODE_CHECKS = ['--authorization-mode=Node,RBAC', '--enable-admission-plugins=NodeRestriction'];
const CERTIFICATE_API_FLAGS = {
  v1: NODE_CHECKS,
  // The server's own checks on nodes watch the v1 API, and it would never become ready with them.
  v1beta1: [
    '--authorization-mode=RBAC',
    '--emulated-version=1.36',
    '--runtime-config=certificates.k8s.io/v1beta1=true',
    gates(true),
  ],
  none: [...NODE_CHECKS, gates(false)],
};
const START_TIMEOUT_MS = 120_000;

/** etcd and kube-apiserver on loopback. There is no kubelet, scheduler or controller manager. */
export class ControlPlane {
  private readonly folder = scratchFolder();
  private readonly adminToken = randomUUID();
  private readonly etcd: TestProcess;
  private apiServer: TestProcess | undefined;

  private constructor(
    private readonly options: ControlPlaneOptions,
    private readonly port: number,
    private readonly etcdUrl: string,
  ) {
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    writeFileSync(join(this.folder, 'accounts.key'), privateKey.export({ type: 'sec1', format: 'pem' }));
    writeFileSync(join(this.folder, 'tokens.csv'), `${this.adminToken},admin,admin,system:masters\n`);
    this.etcd = this.spawn('etcd', [
      '--data-dir=etcd',
      `--listen-client-urls=${etcdUrl}`,
      `--advertise-client-urls=${etcdUrl}`,
      '--listen-peer-urls=http://127.0.0.1:0',
      `--unsafe-no-fsync=${String(!options.fsync)}`,
      '--log-level=error',
    ]);
  }

  static async start(options: ControlPlaneOptions): Promise<ControlPlane> {
    clusterBinaries();
    const plane = new ControlPlane(options, await freePort(), `http://127.0.0.1:${await freePort()}`);
    await plane.startApiServer();
    return plane;
  }

  get access(): Access {
    // The server makes its own certificate at first start, and stores it together with the CA that signed it.
    const ca = readFileSync(join(this.folder, 'certs/apiserver.crt'), 'utf8');
    return { server: `https://127.0.0.1:${this.port}`, ca, token: this.adminToken };
  }

  async startApiServer(): Promise<void> {
    const server = this.spawn('kube-apiserver', [
      `--etcd-servers=${this.etcdUrl}`,
      '--bind-address=127.0.0.1',
      '--advertise-address=127.0.0.1',
      `--secure-port=${this.port}`,
      // The `kubernetes` Service may not have a loopback endpoint.
      '--endpoint-reconciler-type=none',
      '--service-cluster-ip-range=127.96.0.0/16',
      '--cert-dir=certs',
      '--token-auth-file=tokens.csv',
      `--service-account-issuer=https://${this.options.discoverable ? `127.0.0.1:${this.port}` : 'kubernetes.default.svc'}`,
      '--service-account-key-file=accounts.key',
      '--service-account-signing-key-file=accounts.key',
      ...CERTIFICATE_API_FLAGS[this.options.certificateApis ?? 'v1'],
      ...(this.options.apiServerArgs ?? []),
    ]);
    this.apiServer = server;
    let ended = false;
    void Promise.race([server.exited, this.etcd.exited]).then(() => (ended = true));
    const ready = await eventually(async () => {
      if (ended) return false;
      const client = new ApiClient(this.access);
      await client.request('GET', '/readyz').finally(() => client.close());
      return true;
    }, START_TIMEOUT_MS).catch(() => false);
    if (!ready) throw new Error(`the API server did not start:\n${this.etcd.stderr}${server.stderr.slice(-4000)}`);
  }

  /** Kills it, because a graceful stop waits a minute for open watches. */
  async stopApiServer(): Promise<void> {
    await this.apiServer?.stop('SIGKILL');
  }

  async stop(): Promise<void> {
    await Promise.all([this.stopApiServer(), this.etcd.stop('SIGKILL')]);
  }

  private spawn(name: string, args: readonly string[]): TestProcess {
    return new TestProcess(join(clusterBinaries(), name), args, { cwd: this.folder });
  }
}
