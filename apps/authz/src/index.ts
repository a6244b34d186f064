import {
  createRegistry,
  degraded,
  formatAddress,
  Health,
  logOutputOf,
  OpsServer,
  unable,
  type Logger,
  type Service,
} from '@keybound/daemon';
import { allowIds } from '@keybound/spiffe';
import { envoyServer } from './envoy.js';
import { Judge } from './judge.js';
import { listenForEnvoy, listenForNginx } from './listeners.js';
import { nginxHandler } from './nginx.js';
import { checkSettings, type AuthzSettings } from './settings.js';
import { openVerifier, type Keep } from './verifier.js';

/** Resolves once it is listening. If the issuer cannot be reached by then, requests get 503 until it can. */
export async function startAuthz(settings: AuthzSettings, log: Logger): Promise<Service> {
  checkSettings(settings);
  const opened: { close(): unknown }[] = [];
  const keep: Keep = (resource) => {
    opened.push(resource);
    return resource;
  };
  // In reverse, so that the checks under way finish before the verifier closes.
  const close = async () => {
    for (const resource of opened.splice(0).reverse()) await resource.close();
  };
  try {
    await open(settings, log, keep);
    return { close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function open(settings: AuthzSettings, log: Logger, keep: Keep): Promise<void> {
  const health = new Health().add('log', () => degraded(logOutputOf(log)?.problem));
  const { verifier, identity } = await openVerifier(settings, log, health, keep);
  const registry = createRegistry();
  const judge = new Judge(verifier, log, registry);

  const tls = identity && { identity, allow: allowIds(...settings.proxyId.map(String)) };
  const { envoyListen, nginxListen } = settings;
  const envoy = envoyListen ? keep(await listenForEnvoy(envoyServer(judge), envoyListen, tls)) : undefined;
  const nginx = nginxListen ? keep(await listenForNginx(nginxHandler(judge), nginxListen, tls)) : undefined;

  const metrics = async () => (await registry.metrics()) + (identity?.metrics() ?? '');
  health.add('identity', () =>
    unable(identity?.ready === false ? 'its own certificate is expired or revoked' : undefined),
  );
  const opsServer = new OpsServer({ contentType: registry.contentType, metrics }, health, log);
  const ops = formatAddress(await opsServer.listen(settings.opsListen));
  keep(opsServer);
  log.info({ audience: settings.audience, envoy: envoy?.address, nginx: nginx?.address, ops }, 'authz ready');
}
