import { join } from 'node:path';
import { degraded, StartError, type Health, type Logger } from '@keybound/daemon/core';
import { prepareFolder } from '@keybound/files';
import { svidFiles } from '@keybound/pki';
import type { Rotation } from '@keybound/sdk/internal';
import type { AgentSettings } from '../settings.js';
import { filesOf, Mirror } from './mirror.js';
import { swapFiles } from './out-folder.js';
import { outFinding } from './out-health.js';
import { reload, requireProgram } from './reload.js';

interface Outputs {
  readonly settings: AgentSettings;
  readonly signal: AbortSignal;
  readonly health: Health;
  readonly log: Logger;
}

/** Makes sure that the files can be written, and that the program to run afterwards is there. */
export async function prepareOut({ out, reloadCommand }: AgentSettings): Promise<void> {
  if (reloadCommand) await requireProgram(reloadCommand);
  if (out) await prepareFolder(out, 0o755);
}

/** The state folder comes first: without it, the next run has nothing to renew. */
export async function writeOnce({ settings, signal }: Outputs, { rotator, state }: Rotation): Promise<void> {
  if (state?.problem !== undefined) throw new StartError(state.problem);
  if (settings.out) await swapFiles(settings.out, filesOf(rotator.current));
  await reload(settings, signal);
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
  const onError = (err: unknown) => log.error({ err }, 'cannot write the files; trying again');
  const mirror = new Mirror(rotator, { paths, write: (files) => swapFiles(folder, files), afterWrite }, onError);
  health.add('files', () => {
    const { written, problem } = mirror;
    const snapshot = { written, problem, wanted: filesOf(rotator.current), revocations: feed.revocations };
    return outFinding(snapshot, rotator.clock.now()) ?? degraded(reloadProblem);
  });
  return mirror;
}
