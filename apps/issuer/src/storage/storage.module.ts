import type { Logger } from '@keybound/daemon';
import { CLOCK, type Clock } from '@keybound/timing';
import { Global, Module } from '@nestjs/common';
import { LOG } from '../observability/audit.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from './database.js';
import { Freshness } from './freshness.js';
import { Pruner } from './pruner.js';
import { WriteProbe } from './write-probe.js';

@Global()
@Module({
  providers: [
    {
      provide: Database,
      inject: [SETTINGS, LOG, CLOCK],
      useFactory: (settings: IssuerSettings, log: Logger, clock: Clock) => Database.open(settings, log, clock),
    },
    Freshness,
    WriteProbe,
    Pruner,
  ],
  exports: [Database, Freshness],
})
export class StorageModule {}
