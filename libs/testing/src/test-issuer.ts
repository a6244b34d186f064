import { X509Certificate } from 'node:crypto';
import { join } from 'node:path';
import { readText } from '@keybound/files';
import { createCsr, generateKeyPair, type SvidFiles } from '@keybound/pki';
import { AdminServiceService, IssuerChannel, SvidServiceService, TokenServiceService } from '@keybound/protocol';
import { Bundle, credentialOf, parseCertificates, X509Svid, type Credential } from '@keybound/spiffe';
import { freePort } from './free-port.js';
import { httpsRequest, type HttpsOptions, type HttpsResponse } from './https-request.js';
import { KEYBOUND_BIN, scratchFolder, TestProcess, type Outcome } from './processes.js';

export interface TestIssuerOptions {
  /** Further flags for `keybound issuer`. */
  readonly args?: readonly string[];
  readonly env?: NodeJS.ProcessEnv;
  readonly dataDir?: string;
  readonly trustDomain?: string;
}

const API_VERSION = 'keybound.dev/v1alpha1';

/** Workloads are written `namespace/service-account` in tests. */
export function workloadId(workload: string, trustDomain = 'example.org'): string {
  return `spiffe://${trustDomain}/ns/${workload.replace('/', '/sa/')}`;
}

export function workloadIdentity(workload: string, spec: object = {}) {
  return resource('WorkloadIdentity', workload, spec);
}

/** @param allow Scopes by caller, each a workload or a full ID or pattern. */
export function accessPolicy(workload: string, allow: Record<string, string[]>, spec: object = {}) {
  const rules = Object.entries(allow).map(([from, scopes]) => ({
    from: from.includes(':') ? from : workloadId(from),
    scopes,
  }));
  return resource('AccessPolicy', workload, { allow: rules, ...spec });
}

function resource(kind: string, workload: string, spec: object) {
  const [namespace, name] = workload.split('/');
  return { apiVersion: API_VERSION, kind, metadata: { name, namespace }, spec: { serviceAccountName: name, ...spec } };
}

/** A real `keybound issuer` process on loopback, with short ways to set a scene. */
export class TestIssuer {
  readonly dataDir: string;
  /** The path of its bundle.pem. */
  readonly trustBundle: string;
  /** `host:port` of each listener. They stay the same across restarts. */
  address = '';
  httpsAddress = '';
  opsAddress = '';
  /** The listener for browsers, which is open only with `--login-issuer`. */
  loginAddress = '';
  url = '';
  loginUrl = '';
  process!: TestProcess;
  admin!: IssuerChannel;

  private constructor(private readonly options: TestIssuerOptions) {
    this.dataDir = options.dataDir ?? scratchFolder();
    this.trustBundle = join(this.dataDir, 'bundle.pem');
  }

  static async start(options: TestIssuerOptions = {}): Promise<TestIssuer> {
    const issuer = new TestIssuer(options);
    await issuer.start();
    return issuer;
  }

  /** Starts it again after {@link stop}, with other flags if given. */
  async start(args = this.options.args ?? []): Promise<void> {
    for (const listener of ['address', 'httpsAddress', 'opsAddress', 'loginAddress'] as const) {
      this[listener] ||= `127.0.0.1:${await freePort()}`;
    }
    const flags = [
      ...['--data-dir', this.dataDir, '--trust-domain', this.options.trustDomain ?? 'example.org'],
      ...['--grpc-listen', this.address, '--https-listen', this.httpsAddress, '--ops-listen', this.opsAddress],
      ...(args.includes('--login-issuer') ? ['--login-listen', this.loginAddress] : []),
    ];
    this.process = new TestProcess(process.execPath, [KEYBOUND_BIN, 'issuer', ...flags, ...args], {
      env: this.options.env,
    });
    const ready = await this.process.logged('issuer ready');
    this.address = String(ready.grpc);
    this.httpsAddress = String(ready.https);
    this.opsAddress = String(ready.ops);
    this.url = String(ready.issuerUrl);
    if (typeof ready.login === 'string') [this.loginAddress, this.loginUrl] = [ready.login, String(ready.loginUrl)];
    this.admin = IssuerChannel.local(this.dataDir);
  }

  stop(signal?: NodeJS.Signals): Promise<Outcome> {
    this.admin.close();
    return this.process.stop(signal);
  }

  async restart(signal?: NodeJS.Signals): Promise<void> {
    await this.stop(signal);
    await this.start();
  }

  id(workload: string): string {
    return workloadId(workload, this.options.trustDomain);
  }

  async roots(): Promise<X509Certificate[]> {
    return parseCertificates(await readText(this.trustBundle), this.trustBundle);
  }

  async apply(...resources: object[]): Promise<void> {
    const resourcesJson = resources.map((item) => JSON.stringify(item));
    const { problems } = await this.admin.call(AdminServiceService.applyResources, { resourcesJson }, 60_000);
    if (problems.length > 0) throw new Error(`not applied: ${JSON.stringify(problems)}`);
  }

  /** @param path `namespace/name`, or the name alone of a cluster-scoped resource. */
  async delete(kind: string, path: string): Promise<void> {
    const [name = '', namespace = ''] = path.split('/').reverse();
    await this.admin.call(AdminServiceService.deleteResource, { resource: { kind, namespace, name } });
  }

  async joinToken(workload: string, ttlSeconds = 0): Promise<string> {
    const request = { spiffeId: this.id(workload), ttlSeconds };
    return (await this.admin.call(AdminServiceService.createJoinToken, request)).token;
  }

  /** Mints as the administrator, like `keybound svid mint`. */
  async mint(workload: string, ttlSeconds = 0): Promise<SvidFiles> {
    const { privateKey } = await generateKeyPair();
    const order = { csr: await createCsr(privateKey), spiffeId: this.id(workload), ttlSeconds };
    const response = await this.admin.call(SvidServiceService.mintSvid, { proof: undefined, order });
    const svid = X509Svid.parse(response.svid?.chain ?? []);
    const roots = response.roots.map((der) => new X509Certificate(der));
    return { credential: credentialOf(svid, privateKey), bundle: new Bundle(svid.id.trustDomain, roots) };
  }

  /** Runs `use` with a new connection over TLS, which presents `credential` if there is one. */
  async as<T>(credential: Credential | undefined, use: (channel: IssuerChannel) => Promise<T>): Promise<T> {
    const channel = IssuerChannel.remote({ address: this.address, roots: await this.roots(), credential });
    return use(channel).finally(() => channel.close());
  }

  /** A request to its HTTPS listener. */
  async https(path: string, options: Partial<HttpsOptions> = {}): Promise<HttpsResponse> {
    return httpsRequest(`https://${this.httpsAddress}${path}`, { roots: await this.roots(), ...options });
  }

  /** An access token for calling the workload `audience`, bound to `credential`. */
  async token(credential: Credential, audience: string, scopes: string[] = []): Promise<string> {
    const request = { audience: this.id(audience), scopes };
    return (await this.as(credential, (channel) => channel.call(TokenServiceService.issueToken, request))).accessToken;
  }
}
