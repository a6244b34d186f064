import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { degraded, formatAddress, Health, logOutputOf, OpsServer, unable, type Logger } from '@keybound/daemon';
import { KubernetesClient } from '@keybound/kubernetes';
import { Inject, Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { Gauge, Registry } from 'prom-client';
import { IssuerLink } from './issuer/issuer-link.js';
import { Controllers } from './runtime/controllers.js';
import { LeaderElection } from './runtime/leader-election.js';
import { LEASE_CLIENT, LOG, SETTINGS, type OperatorSettings } from './settings.js';

/** The life of a replica: prove itself to the issuer, wait to be elected, and run the controllers while it leads. */
@Injectable()
export class Operator implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly closing = new AbortController();
  private readonly ops: OpsServer;
  private readonly election: LeaderElection;
  private readonly leading: Gauge;
  private running: Promise<void> | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: OperatorSettings,
    @Inject(LOG) private readonly log: Logger,
    private readonly client: KubernetesClient,
    @Inject(LEASE_CLIENT) private readonly leaseClient: KubernetesClient,
    private readonly issuer: IssuerLink,
    private readonly controllers: Controllers,
    registry: Registry,
    health: Health,
  ) {
    this.election = new LeaderElection(leaseClient, {
      lease: settings.lease,
      durationMs: settings.leaseDuration,
      candidate: `${hostname()}_${randomUUID()}`,
      onError: (err) => log.warn({ err }, 'cannot read or renew the Lease'),
    });
    const metrics = async () => (await registry.metrics()) + issuer.metrics;
    health
      .add('log', () => degraded(logOutputOf(log)?.problem))
      .add('issuer', () => unable(issuer.problem))
      .add('lease', () => unable(this.election.problem))
      .add('watches', () => controllers.problems)
      .add('kubernetes', () => degraded(client.isPaused ? 'the API server has asked for a pause' : undefined));
    this.ops = new OpsServer({ metrics, contentType: registry.contentType }, health, log);
    this.leading = new Gauge({
      name: 'keybound_operator_leader',
      help: '1 while this replica leads',
      registers: [registry],
    });
  }

  async onApplicationBootstrap(): Promise<void> {
    const ops = formatAddress(await this.ops.listen(this.settings.opsListen));
    this.log.info({ ops }, 'operator started');
    this.running = this.run(this.closing.signal);
  }

  async onModuleDestroy(): Promise<void> {
    this.closing.abort();
    await this.running;
    this.issuer.close();
    this.client.close();
    this.leaseClient.close();
    await this.ops.close();
  }

  // A replica that cannot reach the issuer yet must not keep the Lease from one that can.
  private async run(signal: AbortSignal): Promise<void> {
    await this.issuer.connect(signal);
    await this.election.run(signal, async (term) => {
      this.log.info('became leader');
      this.leading.set(1);
      await this.controllers.run(term);
      this.leading.set(0);
      this.log.info('stopped leading');
    });
  }
}
