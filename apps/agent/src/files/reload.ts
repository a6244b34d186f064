import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { access, constants, stat } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { delimiter, join } from 'node:path';
import { StartError, writeToStderr } from '@keybound/daemon/core';
import { readText } from '@keybound/files';
import { SECOND } from '@keybound/timing';
import type { AgentSettings } from '../settings.js';

const COMMAND_TIMEOUT_MS = 30 * SECOND;

/** Looks for the program as `spawn` will, without running it. */
export async function requireProgram(program: string): Promise<void> {
  const folders = (process.env.PATH ?? '/usr/bin:/bin').split(delimiter);
  for (const path of program.includes('/') ? [program] : folders.map((folder) => join(folder, program))) {
    if (await isExecutable(path)) return;
  }
  throw cannotRun('no executable file has that name');
}

/** Tells the workload that its files have changed. */
export async function reload(
  { reloadPidFile, reloadSignal, reloadCommand, reloadArg, once }: AgentSettings,
  signal: AbortSignal,
) {
  if (reloadPidFile) await sendSignal(reloadPidFile, reloadSignal);
  // A child that inherits standard error makes it blocking, which could hang an agent that goes on running.
  if (reloadCommand) await runCommand(reloadCommand, reloadArg, once ? 2 : 'pipe', signal);
}

async function sendSignal(pidFile: string, signal: NodeJS.Signals): Promise<void> {
  const pid = (await readText(pidFile, 64)).trim();
  // Zero or a negative number would signal a whole group of processes.
  if (!/^[1-9]\d{0,8}$/.test(pid)) throw new StartError(`${pidFile} does not hold a process ID`);
  try {
    process.kill(Number(pid), signal);
  } catch (cause) {
    throw new StartError(`cannot signal process ${pid}: it has ended, or belongs to another user`, { cause });
  }
}

async function runCommand(
  program: string,
  args: readonly string[],
  output: 2 | 'pipe',
  signal: AbortSignal,
): Promise<void> {
  // Its output goes to standard error, so that the log stays JSON.
  const child = spawn(program, args, {
    stdio: ['ignore', output, output],
    timeout: COMMAND_TIMEOUT_MS,
    killSignal: 'SIGKILL',
    signal,
  });
  // A daemon that the command starts keeps these open, and must not keep the agent from exiting.
  for (const pipe of [child.stdout, child.stderr]) (pipe as Socket | null)?.on('data', writeToStderr).unref();
  await once(child, 'exit').catch((cause: unknown) => {
    const { code = 'unknown error' } = cause as NodeJS.ErrnoException;
    throw cannotRun(code, cause);
  });
  if (child.exitCode !== 0)
    throw new StartError(`--reload-command ended with ${child.signalCode ?? `status ${String(child.exitCode)}`}`);
}

async function isExecutable(path: string): Promise<boolean> {
  try {
    await access(path, constants.X_OK);
    return (await stat(path)).isFile();
  } catch {
    return false;
  }
}

function cannotRun(reason: string, cause?: unknown): StartError {
  const advice = 'give a program alone, and each argument with --reload-arg';
  return new StartError(`cannot run --reload-command (${reason}); ${advice}`, { cause });
}
