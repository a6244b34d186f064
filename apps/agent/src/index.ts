import { once } from 'node:events';
import { degraded, formatAddress, StartError, type Logger } from '@keybound/daemon/core';
import { requireRoom } from '@keybound/files';
import { ErrorReporter } from '@keybound/sdk/internal';
import { SECOND, sleep } from '@keybound/timing';
import { AgentState } from './agent-state.js';
import { serveSocket } from './endpoint.js';
import { mirrorOut, prepareOut, writeOnce } from './files/index.js';
import { firstContact } from './first-contact.js';
import { identitySettings } from './identity-settings.js';
import { garbageCollector } from './memory.js';
import { healthOf, probesOf } from './probes.js';
import { checkSettings, type AgentSettings } from './settings.js';

type Keep = <T extends { close(): unknown }>(resource: T) => T;

/** Runs until SIGTERM or SIGINT, which also end the wait for an issuer that is away. */
export async function runAgent(settings: AgentSettings, log: Logger): Promise<void> {
  checkSettings(settings);
  const stopping = new AbortController();
  const stop = (signal: NodeJS.Signals) => {
    log.info({ signal }, 'shutting down');
    stopping.abort();
  };
  process.once('SIGTERM', stop).once('SIGINT', stop);
  const opened: { close(): unknown }[] = [];
  const keep: Keep = (resource) => {
    opened.push(resource);
    return resource;
  };
  try {
    await open(settings, log, keep, stopping.signal);
    if (!settings.once && !stopping.signal.aborted) await once(stopping.signal, 'abort');
  } catch (error) {
    if (error !== stopping.signal.reason) throw error;
    if (settings.once) throw new StartError('stopped before the files were written');
  } finally {
    for (const resource of opened.reverse()) await resource.close();
  }
}

// Whatever can fail on this machine comes before the issuer is asked, because asking uses up a join token.
async function open(settings: AgentSettings, log: Logger, keep: Keep, signal: AbortSignal): Promise<void> {
  const { socket, socketMode, out, opsListen } = settings;
  const identity = identitySettings(settings);
  const state = new AgentState();
  if (socket) keep(await serveSocket(socket, Number.parseInt(socketMode, 8), state, log));
  await prepareOut(settings);
  const health = healthOf(state, log);
  const probes = probesOf(state, health, log);
  const ops = opsListen && formatAddress(await probes.listen(opsListen));
  if (ops) keep(probes);

  const errors = new ErrorReporter();
  errors.subscribe((err) => log.warn({ err }, 'cannot refresh the identity'));
  // A restart needs no room: it serves the socket, and says that the files are behind.
  const beforeJoining = async () => (out ? requireRoom(out) : undefined);
  const rotation = await firstContact(identity, { errors, signal, beforeJoining, mustRenew: settings.once });
  if (rotation.state) keep(rotation.state);
  const rotator = keep(rotation.rotator);
  const outputs = { settings, signal, health, log };
  if (settings.once) return writeOnce(outputs, rotation);
  // The workload does not read the state folder, so a failure there only degrades the agent.
  health.add('state', () => {
    const problem = rotation.state?.problem;
    return degraded(
      problem && `--state-dir is behind, so a restart may need the issuer or a new join token: ${problem}`,
    );
  });
  const outMirror = out ? keep(mirrorOut(out, outputs, rotation)) : undefined;
  await outMirror?.update();
  state.follow(rotation);
  const collect = garbageCollector();
  rotator.onChange(() => {
    if (rotator.closed) return;
    const { credential, bundles } = rotator.current;
    const { serial, notAfter } = credential.svid;
    log.info({ serial, expiresAt: new Date(notAfter).toISOString(), roots: bundles.roots.length }, 'identity changed');
    setImmediate(() => collect());
  });
  // A script may start the workload on this line.
  while (outMirror && !outMirror.written) {
    await sleep(rotator.clock, SECOND, signal);
    signal.throwIfAborted();
  }
  log.info({ id: rotator.current.credential.svid.id.toString(), socket, ops }, 'agent ready');
}
