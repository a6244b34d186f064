import { Health } from '@keybound/daemon';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Gauge, Registry } from 'prom-client';
import { Authority } from '../authority/authority.js';

/** Gauges of how the issuer stands. Each is read from memory when it is scraped. */
@Injectable()
export class StateMetrics {
  constructor(@Inject(CLOCK) clock: Clock, authority: Authority, health: Health, registry: Registry) {
    const gauge = (name: string, help: string, collect: (gauge: Gauge) => void, labelNames: string[] = []) =>
      new Gauge({
        name,
        help,
        labelNames,
        registers: [registry],
        collect() {
          collect(this);
        },
      });
    const ofActiveKeys = (name: string, help: string, msOf: (key: { since: number; expiresAt: number }) => number) => {
      const collect = (byPurpose: Gauge) => {
        for (const key of authority.ring.keys) {
          if (key.state === 'active') byPurpose.set({ purpose: key.purpose }, msOf(key) / SECOND);
        }
      };
      gauge(name, help, collect, ['purpose']);
    };

    gauge('keybound_issuer_ready', '1 while /readyz answers 200', (ready) =>
      ready.set(Number(health.report().state !== 'unable')),
    );
    ofActiveKeys('keybound_key_expiry_seconds', 'Time left to the active key', (key) => key.expiresAt - clock.now());
    ofActiveKeys(
      'keybound_key_service_seconds',
      'Time that the active key had left when it took over',
      (key) => key.expiresAt - key.since,
    );
  }
}
