import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { StartError } from '@keybound/daemon';
import type { KubernetesClient, ObjectName } from '@keybound/kubernetes';
import { Inject, Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { SETTINGS, type IssuerSettings } from '../settings.js';

type Library = typeof import('@keybound/kubernetes');

export interface TokenReview {
  /** Absent if the token was not accepted. */
  readonly username: string | undefined;
  readonly audiences: readonly string[];
  readonly error: string | undefined;
}

const SECRET_KEY = 'encryption.key';
// The operator publishes it. It outlasts the issuer's namespace.
const CLUSTER_TRUST_BUNDLE = 'keybound.dev:svid:roots';
const MAX_PUBLISH_ATTEMPTS = 3;

/** All that the issuer asks of Kubernetes. The client is large, and is loaded only when a cluster is configured. */
@Injectable()
export class ClusterApi implements OnModuleInit, OnApplicationShutdown {
  private loaded: (Library & { readonly client: KubernetesClient }) | undefined;

  constructor(@Inject(SETTINGS) private readonly settings: IssuerSettings) {}

  get isConfigured(): boolean {
    return this.settings.kubernetes || this.settings.kubeconfig !== undefined;
  }

  async onModuleInit(): Promise<void> {
    if (!this.isConfigured) return;
    const library = await import('@keybound/kubernetes');
    this.loaded = { ...library, client: await library.KubernetesClient.open(this.settings.kubeconfig) };
  }

  onApplicationShutdown(): void {
    this.loaded?.client.close();
  }

  async reviewToken(token: string, audience: string): Promise<TokenReview> {
    const { client, TOKEN_REVIEWS } = this.api;
    const { status } = await client.create(TOKEN_REVIEWS, undefined, { spec: { token, audiences: [audience] } });
    const username = status?.authenticated === true ? status.user?.username : undefined;
    return { username, audiences: status?.audiences ?? [], error: status?.error };
  }

  /**
   * Creates or corrects the ConfigMap, and writes nothing if it is right. `wanted` is asked after the read, and the write
   * fails if another came in between, so older roots never replace newer ones. The chart reads the trust domain there, to refuse
   * an install with another.
   */
  async publishBundle(
    name: ObjectName,
    trustDomain: string,
    wanted: (held: string | undefined) => Promise<string>,
  ): Promise<void> {
    const { client, CONFIG_MAPS, isStatus } = this.api;
    for (let attempt = 1; ; attempt++) {
      const existing = await client.get(CONFIG_MAPS, name);
      const held = existing?.data;
      const data = { ...held, 'ca.crt': await wanted(held?.['ca.crt']), 'trust-domain': trustDomain };
      try {
        if (!existing) await client.create(CONFIG_MAPS, name.namespace, { metadata: name, data });
        else if (!isDeepStrictEqual(held, data)) await client.replace(CONFIG_MAPS, { ...existing, data });
        return;
      } catch (error) {
        // Every replica publishes a change at the same moment.
        if (!isStatus(error, 409) || attempt === MAX_PUBLISH_ATTEMPTS) throw error;
      }
    }
  }

  /** Names the objects in which roots are published. An object that cannot be read stops the start. */
  async publishedBundles(configMap: ObjectName): Promise<string[]> {
    const { client, CONFIG_MAPS, keyOfObject } = this.api;
    const found: string[] = [];
    try {
      const held = (await client.get(CONFIG_MAPS, configMap))?.data?.['ca.crt'];
      if (held) found.push(`the ConfigMap ${keyOfObject(configMap)}`);
      if (await this.hasClusterTrustBundle()) found.push(`the ClusterTrustBundle ${CLUSTER_TRUST_BUNDLE}`);
    } catch (cause) {
      throw startFailure('the database is empty, and it is not known whether roots are published', cause);
    }
    return found;
  }

  /** The secret that encrypts stored keys. Of several issuers that generate one at once, all get the one that was kept. */
  async encryptionSecret(name: ObjectName, mayGenerate: boolean): Promise<string> {
    const { client, SECRETS, isStatus, keyOfObject } = this.api;
    const generate = () => {
      const stringData = { [SECRET_KEY]: randomBytes(32).toString('base64') };
      return client.create(SECRETS, name.namespace, { metadata: name, stringData }).catch((error: unknown) => {
        if (isStatus(error, 409)) return client.get(SECRETS, name);
        throw error;
      });
    };
    const secret = await client
      .get(SECRETS, name)
      .then((found) => found ?? (mayGenerate ? generate() : undefined))
      .catch((cause: unknown) => {
        throw startFailure(`cannot use the Secret ${keyOfObject(name)}`, cause);
      });
    const value = secret?.data?.[SECRET_KEY];
    if (value) return Buffer.from(value, 'base64').toString().trim();
    throw new StartError(
      `the Secret ${keyOfObject(name)} is missing or has no ${SECRET_KEY}; restore it from a backup`,
    );
  }

  private async hasClusterTrustBundle(): Promise<boolean> {
    const { client } = this.api;
    for (const apiVersion of ['certificates.k8s.io/v1', 'certificates.k8s.io/v1beta1']) {
      const resource = { apiVersion, kind: 'ClusterTrustBundle', plural: 'clustertrustbundles' };
      if (await client.serves(resource))
        return (await client.get(resource, { name: CLUSTER_TRUST_BUNDLE })) !== undefined;
    }
    return false;
  }

  private get api() {
    if (!this.loaded) throw new Error('no cluster is configured');
    return this.loaded;
  }
}

function startFailure(what: string, cause: unknown): StartError {
  return new StartError(`${what}: ${cause instanceof Error ? cause.message : 'unknown error'}`, { cause });
}
