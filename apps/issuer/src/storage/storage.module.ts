import { Health, type Logger } from '@keybound/daemon';
import { CLOCK, type Clock } from '@keybound/timing';
import { Global, Module } from '@nestjs/common';
import { LOG } from '../observability/audit.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from './database.js';
import { Freshness } from './freshness.js';
import { Pruner } from './pruner.js';
import { WriteProbe } from './write-probe.js';
import { SettledTime } from './settled-time.js';

@Global()
@Module({
  providers: [
    {
      provide: Database,
      inject: [SETTINGS, LOG, CLOCK],
      useFactory: (settings: IssuerSettings, log: Logger, clock: Clock) => Database.open(settings, log, clock),
    },
    {
      provide: SettledTime,
      inject: [SETTINGS, Database, CLOCK, Health],
      useFactory: (...parts: Parameters<typeof SettledTime.load>) => SettledTime.load(...parts),
    },
    Freshness,
    WriteProbe,
    Pruner,
  ],
  exports: [Database, Freshness, SettledTime],
})
export class StorageModule {}
