import { delimiter, join, resolve } from 'node:path';
import { run, scratchFolder, type Outcome } from '../processes.js';
import { ApiClient, type KubeObject } from './api-client.js';
import { clusterBinaries } from './binaries.js';
import { ControlPlane, type ControlPlaneOptions } from './control-plane.js';
import { FencedNode, type NodeOptions } from './fenced-node.js';
import { readKubeconfig, writeKubeconfig, type Access } from './kubeconfig.js';
import { TestNode, type PodCertificateOptions, type PodOptions } from './node.js';

export interface KubectlOptions {
  readonly input?: string;
  /** Whom to impersonate: `namespace/service-account`, or a user's name. */
  readonly as?: string;
  /** Return the outcome of a failed command instead of throwing. */
  readonly mayFail?: boolean;
}

export interface ShellOptions {
  readonly env?: NodeJS.ProcessEnv;
  readonly cwd?: string;
  /** Return the outcome of a failed script instead of throwing. */
  readonly mayFail?: boolean;
}

const USERS_KUBECONFIG = process.env.KEYBOUND_TEST_KUBECONFIG;

/** A real API server, driven by real kubectl. Workloads are written `namespace/service-account`. */
export class TestCluster {
  /**
   * Whether KEYBOUND_TEST_KUBECONFIG names the user's own test cluster. Tests that restart or configure the server
   * must then be skipped: `it.skipIf(TestCluster.external)`.
   */
  static readonly external = Boolean(USERS_KUBECONFIG);

  readonly server: string;
  /** The PEM that authenticates the server. */
  readonly ca: string | undefined;
  readonly node: TestNode;
  private readonly api: ApiClient;
  private readonly home = scratchFolder();

  private constructor(
    access: Access,
    /** The administrator's. */
    readonly kubeconfig: string,
    private readonly servers?: ControlPlane | FencedNode,
  ) {
    this.server = access.server;
    this.ca = access.ca;
    this.api = new ApiClient(access);
    this.node = new TestNode(this.api);
  }

  /** An API server alone, with which no pod runs. */
  static async start(options: ControlPlaneOptions = {}): Promise<TestCluster> {
    if (USERS_KUBECONFIG) {
      if (options.certificateApis ?? options.apiServerArgs) throw notOurs();
      return new TestCluster(await readKubeconfig(USERS_KUBECONFIG), resolve(USERS_KUBECONFIG));
    }
    const controlPlane = await ControlPlane.start(options);
    return new TestCluster(controlPlane.access, writeKubeconfig(controlPlane.access), controlPlane);
  }

  /** A cluster that runs pods, with DNS, Services, volumes and this checkout's image. */
  static async withNode(options: NodeOptions = {}): Promise<TestCluster> {
    if (USERS_KUBECONFIG) return TestCluster.start();
    const node = await FencedNode.start(options);
    return new TestCluster(node.access, writeKubeconfig(node.access), node);
  }

  /** Runs a Bash script in which kubectl and helm work on this cluster. It stops at the first command that fails. */
  async shell(script: string, { env, cwd = this.home, mayFail }: ShellOptions = {}): Promise<Outcome> {
    const PATH = `${clusterBinaries()}${delimiter}${process.env.PATH ?? ''}`;
    const options = { cwd, env: { ...env, PATH, HOME: this.home, KUBECONFIG: this.kubeconfig } };
    const outcome = await run('bash', ['-e', '-o', 'pipefail', '-c', script], options);
    if (outcome.status === 0 || mayFail) return outcome;
    throw new Error(`${script}\n${outcome.stdout}${outcome.stderr}\n${await this.describe()}`);
  }

  /** Pods, recent warnings and the end of each log, for the message of a failure. */
  async describe(): Promise<string> {
    const script = `
      kubectl get pods --all-namespaces
      kubectl events --all-namespaces --types=Warning | tail -n 15
      kubectl get pods --all-namespaces --no-headers | while read -r namespace pod _; do
        kubectl logs --namespace "$namespace" "$pod" --all-containers --prefix --tail=6 2>&1 | cut -c-500 || true
      done`;
    return (await this.shell(script, { mayFail: true })).stdout;
  }

  /** Throws with kubectl's message if it fails, unless `mayFail`. */
  async kubectl(args: readonly string[], { input, as, mayFail }: KubectlOptions = {}): Promise<Outcome> {
    const user = as?.replace(/^(.+)\/(.+)$/, 'system:serviceaccount:$1:$2');
    const flags = [`--kubeconfig=${this.kubeconfig}`, ...(user ? [`--as=${user}`] : [])];
    // With its own home, it reads none of the user's preferences and shares no discovery cache between clusters.
    const options = { input, env: { HOME: this.home } };
    const outcome = await run(join(clusterBinaries(), 'kubectl'), [...flags, ...args], options);
    if (outcome.status !== 0 && !mayFail) throw new Error(`kubectl ${args.join(' ')}: ${outcome.stderr}`);
    return outcome;
  }

  async apply(...items: object[]): Promise<void> {
    await this.kubectl(['apply', '--filename=-'], { input: JSON.stringify({ apiVersion: 'v1', kind: 'List', items }) });
  }

  /** `kubectl get` with these arguments, parsed. */
  async get<T = KubeObject>(...args: string[]): Promise<T> {
    return JSON.parse((await this.kubectl(['get', ...args, '--output=json'])).stdout) as T;
  }

  /**
   * One request as the administrator. PATCH is a JSON merge patch.
   * @throws ApiError unless the status is 2xx.
   */
  request<T = KubeObject>(method: string, path: string, body?: object): Promise<T> {
    return this.api.request<T>(method, path, body);
  }

  /** Creates those that are missing. */
  async createNamespaces(...names: string[]): Promise<void> {
    await Promise.all(names.map((name) => this.api.ensure('/api/v1/namespaces', name)));
  }

  /** The path of a kubeconfig with only this account's rights. The account is created if it is missing. */
  async kubeconfigFor(workload: string, { server = this.server } = {}): Promise<string> {
    const token = await this.node.token(await this.node.account(workload), undefined, { audience: null });
    return writeKubeconfig({ server, ca: this.ca, token });
  }

  /** A token bound to a pod. The namespace, account and pod are created if they are missing. */
  async podToken(workload: string, options: PodOptions = {}): Promise<string> {
    const account = await this.node.account(workload);
    return this.node.token(account, await this.node.pod(account, options.pod), options);
  }

  /** Creates a PodCertificateRequest as the pod's node, which can be read back from the returned `path`. */
  async podCertificateRequest(workload: string, options: PodCertificateOptions = {}) {
    return this.node.requestCertificate(await this.node.account(workload), options);
  }

  async stopApiServer(): Promise<void> {
    if (!(this.servers instanceof ControlPlane)) throw notOurs();
    await this.servers.stopApiServer();
    this.api.close();
  }

  /** Starts it again with the same address, certificate and data. */
  async startApiServer(): Promise<void> {
    if (!(this.servers instanceof ControlPlane)) throw notOurs();
    await this.servers.startApiServer();
  }

  async stop(): Promise<void> {
    this.api.close();
    await this.servers?.stop();
  }
}

function notOurs(): Error {
  return new Error(
    'only the API server of TestCluster.start() can be restarted or configured, and not with KEYBOUND_TEST_KUBECONFIG',
  );
}
