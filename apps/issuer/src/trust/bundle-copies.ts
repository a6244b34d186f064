import { degraded, Health, type Logger } from '@keybound/daemon';
import { readBytes, replaceFile } from '@keybound/files';
import type { ObjectName } from '@keybound/kubernetes';
import { certificatesToPem } from '@keybound/spiffe';
import { CLOCK, MINUTE, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { bundlePath } from '../authority/lost-store.js';
import { ClusterApi } from '../kubernetes/cluster-api.js';
import { LOG } from '../observability/audit.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from '../storage/database.js';
import { BundleCopy } from './bundle-copy.js';

/** Keeps the roots in bundle.pem, and in the ConfigMap by which the operator first comes to trust the issuer. */
@Injectable()
export class BundleCopies implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly file: BundleCopy;
  private readonly copies: BundleCopy[];

  constructor(
    @Inject(SETTINGS) { dataDir, bundleConfigMap, trustDomain }: IssuerSettings,
    @Inject(CLOCK) clock: Clock,
    @Inject(LOG) log: Logger,
    private readonly authority: Authority,
    private readonly cluster: ClusterApi,
    private readonly database: Database,
    health: Health,
  ) {
    const path = bundlePath(dataDir);
    this.file = new BundleCopy({ warning: 'bundle.pem is stale', write: () => this.writeFile(path) }, clock, log);
    this.copies = [this.file];
    if (bundleConfigMap) {
      const warning = `the ConfigMap ${bundleConfigMap.namespace}/${bundleConfigMap.name} may be stale`;
      const write = () => this.writeConfigMap(bundleConfigMap, trustDomain.name);
      this.copies.push(new BundleCopy({ warning, write, recheckMs: MINUTE }, clock, log));
    }
    for (const copy of this.copies) health.add('bundle', () => degraded(copy.problem));
  }

  /** A start waits for the file, which is read as soon as the issuer is ready, but not for the API server. */
  async onApplicationBootstrap(): Promise<void> {
    const update = () => this.copies.forEach((copy) => void copy.update());
    this.authority.onChange(update);
    update();
    await this.file.update();
  }

  onModuleDestroy(): void {
    for (const copy of this.copies) copy.close();
  }

  /** Brings every copy up to date, and resolves to what is wrong with each that is not. */
  async confirm(): Promise<string[]> {
    const problems = await Promise.all(this.copies.map((copy) => copy.confirm()));
    return problems.filter((problem) => problem !== undefined);
  }

  private async writeFile(path: string): Promise<void> {
    const held = await readBytes(path).catch(() => undefined);
    if (held?.toString() !== this.pem) await replaceFile(path, this.pem);
  }

  private writeConfigMap(name: ObjectName, trustDomain: string): Promise<void> {
    return this.cluster.publishBundle(name, trustDomain, async (held) => {
      // Replicas share the ConfigMap, and one that is behind must not put back a root that another has dropped.
      if (held !== this.pem && this.database.isShared) await this.authority.reload();
      return this.pem;
    });
  }

  private get pem(): string {
    return certificatesToPem(this.authority.ring.bundle.roots);
  }
}
