import 'reflect-metadata';
import type { Logger, Service } from '@keybound/daemon';
import { systemClock } from '@keybound/timing';
import { NestFactory } from '@nestjs/core';
import { OperatorModule } from './operator.module.js';
import type { OperatorSettings } from './settings.js';

/** Resolves once the probes answer. It does not wait for the issuer or the API server, which it keeps trying. */
export async function startOperator(settings: OperatorSettings, log: Logger): Promise<Service> {
  const app = await NestFactory.createApplicationContext(OperatorModule.with(settings, log, systemClock), {
    logger: false,
    abortOnError: false,
  });
  return { close: () => app.close() };
}
