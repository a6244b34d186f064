import { createRequire } from 'node:module';
import { Health } from '@keybound/daemon';
import type { GetStatusResponse } from '@keybound/protocol';
import { KINDS } from '@keybound/resources';
import { SECOND } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { Federation } from '../federation/federation.js';
import { Listeners } from '../listeners/listeners.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { keyReports } from './key-reports.js';
import { survivableOutage } from './survivable-outage.js';

const { version } = createRequire(import.meta.url)('../../../../package.json') as { version: string };

@Injectable()
export class StatusReport {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly authority: Authority,
    private readonly federation: Federation,
    private readonly index: ResourceIndex,
    private readonly listeners: Listeners,
    private readonly health: Health,
  ) {}

  build(): GetStatusResponse {
    const { ring } = this.authority;
    const {
      issuerUrl = '',
      grpc = '',
      https = '',
      ops = '',
      loginUrl = '',
      login = '',
    } = this.listeners.addresses ?? {};
    const { loginIssuer } = this.settings;
    const { findings } = this.health.report();
    const count = (kind: string) => this.index.keys.filter((key) => key.startsWith(`${kind}/`)).length;
    return {
      version,
      trustDomain: ring.bundle.trustDomain.name,
      issuerUrl,
      grpcAddress: grpc,
      httpsAddress: https,
      opsAddress: ops,
      login: loginIssuer === undefined ? undefined : { issuerUrl: loginIssuer, url: loginUrl, address: login },
      problems: findings.filter(({ state }) => state === 'unable').map(({ cause }) => cause),
      findings: [...findings],
      federation: this.federation.relationships.map(({ trustDomain, bundle, fetchedAt = 0, problem = '' }) => ({
        trustDomain: trustDomain.name,
        roots: bundle.roots.length,
        fetchedAt: Math.floor(fetchedAt / SECOND),
        problem,
      })),
      resources: Object.fromEntries(Object.keys(KINDS).map((kind) => [kind, count(kind)])),
      keys: keyReports(ring),
      survivableOutage: survivableOutage(
        this.settings,
        this.index.keys.flatMap((key) => this.index.get(key) ?? []),
      ),
    };
  }
}
