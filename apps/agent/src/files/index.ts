import { join } from 'node:path';
import { degraded, type Health, type Logger } from '@keybound/daemon/core';
import { svidFiles } from '@keybound/pki';
import type { Rotation, Rotator } from '@keybound/sdk/internal';
import type { AgentSettings } from '../settings.js';
import { filesOf, Mirror, type MirrorTarget } from './mirror.js';
import { swapFiles } from './out-folder.js';
import { outFinding } from './out-health.js';
import { prepareFolder } from './prepare-folder.js';
import { reload, requireProgram } from './reload.js';
import type { StateFolder } from './state-folder.js';

interface Outputs {
  readonly settings: AgentSettings;
  readonly stateFolder: StateFolder | undefined;
  readonly signal: AbortSignal;
  readonly health: Health;
  readonly log: Logger;
}

/** Makes sure that the files can be written, and that the program to run afterwards is there. */
export async function prepareOut({ out, reloadCommand }: AgentSettings): Promise<void> {
  if (reloadCommand) await requireProgram(reloadCommand);
  if (out) await prepareFolder(out, 0o755);
}

export async function writeOnce({ settings, stateFolder, signal }: Outputs, rotator: Rotator): Promise<void> {
  const files = filesOf(rotator.current);
  await stateFolder?.save(files);
  if (settings.out) await swapFiles(settings.out, files);
  await reload(settings, signal);
}

/** Keeps the state folder current. The workload does not read it, so a failure only degrades the agent. */
export function mirrorState(folder: StateFolder, { health, log }: Outputs, { rotator }: Rotation): Mirror {
  const mirror = mirrorOf(rotator, { paths: folder.paths, write: (files) => folder.save(files) }, log);
  health.add('state', () =>
    degraded(mirror.problem && `--state-dir is behind, so a restart may need a new join token: ${mirror.problem}`),
  );
  return mirror;
}

export function mirrorOut(folder: string, { settings, signal, health, log }: Outputs, rotation: Rotation): Mirror {
  const { rotator, feed } = rotation;
  let isFirst = true;
  let reloadProblem: string | undefined;
  const afterWrite = async () => {
    try {
      await reload(settings, signal);
      reloadProblem = undefined;
    } catch (err) {
      // Not worth another attempt: a workload that is not running reads the files when it starts.
      log.warn({ err }, 'cannot tell the workload of its new files');
      if (!isFirst) reloadProblem = `the workload was not told of its new files: ${(err as Error).message}`;
    }
    isFirst = false;
  };
  const paths = Object.keys(svidFiles(filesOf(rotator.current))).map((name) => join(folder, name));
  const mirror = mirrorOf(rotator, { paths, write: (files) => swapFiles(folder, files), afterWrite }, log);
  health.add('files', () => {
    const { written, problem } = mirror;
    const snapshot = { written, problem, wanted: filesOf(rotator.current), revocations: feed.revocations };
    return outFinding(snapshot, rotator.clock.now()) ?? degraded(reloadProblem);
  });
  return mirror;
}

function mirrorOf(rotator: Rotator, target: MirrorTarget, log: Logger): Mirror {
  return new Mirror(rotator, target, (err) => log.error({ err }, 'cannot write the files; trying again'));
}
