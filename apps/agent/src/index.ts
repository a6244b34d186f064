import { once } from 'node:events';
import { formatAddress, StartError, type Logger } from '@keybound/daemon/core';
import type { SvidFiles } from '@keybound/pki';
import { ErrorReporter } from '@keybound/sdk/internal';
import { SECOND, sleep } from '@keybound/timing';
import { AgentState } from './agent-state.js';
import { serveSocket } from './endpoint.js';
import { mirrorOut, mirrorState, prepareOut, writeOnce } from './files/index.js';
import { requireRoom } from './files/prepare-folder.js';
import { StateFolder } from './files/state-folder.js';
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
  const { socket, socketMode, out, stateDir, opsListen } = settings;
  const identity = identitySettings(settings);
  const state = new AgentState();
  if (socket) keep(await serveSocket(socket, Number.parseInt(socketMode, 8), state, log));
  await prepareOut(settings);
  const stateFolder = stateDir ? keep(await StateFolder.open(stateDir, identity.trustBundle)) : undefined;
  const saved = await stateFolder?.load();
  // A restart needs no room: it serves the socket, and says that the files are behind.
  if (settings.joinTokenFile && !saved) for (const folder of [out, stateDir]) if (folder) await requireRoom(folder);
  const health = healthOf(state, log);
  const probes = probesOf(state, health, log);
  const ops = opsListen && formatAddress(await probes.listen(opsListen));
  if (ops) keep(probes);

  const errors = new ErrorReporter();
  errors.subscribe((err) => log.warn({ err }, 'cannot refresh the identity'));
  const onWaiting = async (files: SvidFiles) => stateFolder?.save(files).catch(errors.report);
  const rotation = await firstContact(identity, { errors, signal, saved, onWaiting });
  const rotator = keep(rotation.rotator);
  const outputs = { settings, stateFolder, signal, health, log };
  if (settings.once) return writeOnce(outputs, rotator);
  const stateMirror = stateFolder && keep(mirrorState(stateFolder, outputs, rotation));
  const outMirror = out ? keep(mirrorOut(out, outputs, rotation)) : undefined;
  await Promise.all([stateMirror?.update(), outMirror?.update()]);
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
