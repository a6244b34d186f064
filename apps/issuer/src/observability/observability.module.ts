import { Health, createRegistry } from '@keybound/daemon';
import { Global, Module } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Audit } from './audit.js';

@Global()
@Module({
  providers: [{ provide: Registry, useFactory: createRegistry }, Audit, Health],
  exports: [Registry, Audit, Health],
})
export class ObservabilityModule {}
