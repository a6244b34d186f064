import 'reflect-metadata';
import { StartError, type Logger, type Service } from '@keybound/daemon';
import { createFolder } from '@keybound/files';
import { peerChainProblem } from '@keybound/protocol';
import { systemClock } from '@keybound/timing';
import { NestFactory } from '@nestjs/core';
import type { NestFastifyApplication } from '@nestjs/platform-fastify';
import { IssuerModule } from './issuer.module.js';
import { createHttpsAdapter } from './listeners/https-listener.js';
import { Listeners } from './listeners/listeners.js';
import { checkSettings, type IssuerSettings } from './settings.js';

/** Resolves once every listener is open. */
export async function startIssuer(settings: IssuerSettings, log: Logger): Promise<Service> {
  const unfitNode = peerChainProblem();
  if (unfitNode) throw new StartError(unfitNode);
  checkSettings(settings);
  await createFolder(settings.dataDir, 0o700);
  const app = await NestFactory.create<NestFastifyApplication>(
    IssuerModule.with(settings, log, systemClock),
    createHttpsAdapter(settings),
    { logger: false, abortOnError: false, bodyParser: false },
  );
  try {
    await app.init();
    log.info(await app.get(Listeners).open(), 'issuer ready');
  } catch (error) {
    await app.close();
    throw error;
  }
  return { close: () => app.close() };
}
