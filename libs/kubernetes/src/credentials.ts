import type { RequestOptions } from 'node:https';
import { dirname, resolve } from 'node:path';
import { StartError } from '@keybound/daemon';
import { readText } from '@keybound/files';
import type { Clock } from '@keybound/timing';
import { KubeConfig } from '@kubernetes/client-node';
import { parse } from 'yaml';

interface Users {
  readonly users?: readonly { readonly name: string; readonly user?: { readonly tokenFile?: string } }[];
}

const LIFE_MS = 10_000;

/**
 * Where the API server is and how to log in to it. client-node supplies all but a token from a file: it ignores a
 * kubeconfig's `tokenFile`, and times the rereading of a pod's by the wall clock.
 */
export class Credentials {
  private last: { readonly options: RequestOptions; readonly readAt: number } | undefined;
  private token: string | undefined;

  private constructor(
    readonly server: string,
    private readonly config: KubeConfig,
    private readonly tokenFile: string | undefined,
    private readonly clock: Clock,
  ) {
    this.token = config.getCurrentUser()?.token;
  }

  /** Without a file it uses the pod's service account. It never looks for a kubeconfig by itself. */
  static async open(kubeconfig: string | undefined, clock: Clock): Promise<Credentials> {
    const config = new KubeConfig();
    const tokenFile = kubeconfig === undefined ? loadPod(config) : load(config, await readText(kubeconfig), kubeconfig);
    const { server = '', proxyUrl } = config.getCurrentCluster() ?? {};
    if (!server.startsWith('https://') || proxyUrl) {
      throw new StartError(
        `the current context of ${kubeconfig ?? 'this pod'} must name an https:// server, without a proxy`,
      );
    }
    const credentials = new Credentials(server.replace(/\/$/, ''), config, tokenFile, clock);
    await credentials.readToken().catch((cause: unknown) => {
      const reason = cause instanceof Error ? cause.message : 'unknown error';
      throw new StartError(`cannot use the tokenFile of ${kubeconfig ?? 'this pod'}: ${reason}`, { cause });
    });
    return credentials;
  }

  /** Tokens are replaced on disk, so they are asked for again, but not for every request. */
  async options(): Promise<RequestOptions> {
    if (this.last && this.clock.monotonic() - this.last.readAt < LIFE_MS) return this.last.options;
    const options: RequestOptions = {};
    await Promise.all([this.config.applyToHTTPSOptions(options), this.readToken()]);
    if (this.token) options.headers = Object.assign({}, options.headers, { Authorization: `Bearer ${this.token}` });
    this.last = { options, readAt: this.clock.monotonic() };
    return options;
  }

  /** For when the API server has refused them: there may be newer ones. */
  expire(): void {
    this.last = undefined;
  }

  // As in client-go, the last token that was read outlasts a file that is missing or empty while it is replaced.
  private async readToken(): Promise<void> {
    if (this.tokenFile === undefined) return;
    try {
      const token = (await readText(this.tokenFile)).trim();
      if (!/^[!-~]+$/.test(token)) throw new Error(`${this.tokenFile} must hold one token and nothing else`);
      this.token = token;
    } catch (error) {
      if (!this.token) throw error;
    }
  }
}

function loadPod(config: KubeConfig): string | undefined {
  if (!process.env.KUBERNETES_SERVICE_HOST)
    throw new StartError('this is not a pod (KUBERNETES_SERVICE_HOST is not set), so give --kubeconfig');
  config.loadFromCluster();
  return (config.getCurrentUser()?.authProvider as { config?: { tokenFile?: string } } | undefined)?.config?.tokenFile;
}

/** Returns the path of the current user's `tokenFile`, if there is one. */
function load(config: KubeConfig, text: string, path: string): string | undefined {
  try {
    config.loadFromString(text);
    config.makePathsAbsolute(dirname(path));
    const { users } = parse(text, { merge: true, logLevel: 'error' }) as Users;
    const tokenFile = users?.find(({ name }) => name === config.getCurrentUser()?.name)?.user?.tokenFile;
    return tokenFile ? resolve(dirname(path), tokenFile) : undefined;
  } catch {
    // The parser's own message quotes the file, which holds credentials.
    throw new StartError(`${path} is not a valid kubeconfig; check it with "kubectl config view"`);
  }
}
