import { SECOND } from '@keybound/timing';
import { Gauge, type Registry } from 'prom-client';
import type { Relationship } from './relationship.js';

/** The gauges are read from the relationships at each scrape, so a deleted domain leaves no series behind. */
export function registerFederationMetrics(registry: Registry, relationships: () => readonly Relationship[]): void {
  const gauge = (name: string, help: string, valueOf: (relationship: Relationship) => number) =>
    new Gauge({
      name,
      help,
      labelNames: ['trust_domain'],
      registers: [registry],
      collect() {
        this.reset();
        for (const each of relationships()) this.set({ trust_domain: each.trustDomain.name }, valueOf(each));
      },
    });
  gauge('keybound_federation_failing', '1 if the last fetch of the bundle failed', ({ failure }) =>
    Number(failure !== undefined),
  );
  gauge(
    'keybound_federation_last_fetch_timestamp_seconds',
    'When this process last fetched a good bundle; 0 if it has not',
    ({ fetchedAt = 0 }) => Math.floor(fetchedAt / SECOND),
  );
  gauge('keybound_federation_roots', 'Roots trusted for the domain', ({ bundle }) => bundle.roots.length);
}
