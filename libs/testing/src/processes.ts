import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { eventually } from './eventually.js';

export const KEYBOUND_BIN = join(import.meta.dirname, '../../../apps/cli/bin/keybound.js');

export interface Outcome {
  /** `null` if a signal ended the process. */
  readonly status: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

interface ProcessOptions {
  /** Added to the environment, from which every inherited `KEYBOUND_*` variable and proxy has been removed. */
  readonly env?: NodeJS.ProcessEnv;
  readonly cwd?: string;
  readonly input?: string | Buffer;
}

const running = new Set<ChildProcessWithoutNullStreams>();
const folders: string[] = [];

/** Ends every process that this one started, and removes its scratch folders. */
export function cleanUp(): void {
  for (const child of running) child.kill('SIGKILL');
  for (const folder of folders.splice(0)) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
}
process.once('exit', cleanUp);

/** A child process whose output is kept. It does not outlive the test file that started it. */
export class TestProcess {
  stdout = '';
  stderr = '';
  readonly exited: Promise<Outcome>;
  private readonly child: ChildProcessWithoutNullStreams;

  constructor(command: string, args: readonly string[], { env, cwd, input }: ProcessOptions = {}) {
    const inherited = Object.entries(process.env).filter(([name]) => !/^KEYBOUND_|^KUBE|_proxy$/i.test(name));
    this.child = spawn(command, args, { cwd, env: { ...Object.fromEntries(inherited), ...env } });
    running.add(this.child);
    this.child.stdout.setEncoding('utf8').on('data', (text: string) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text: string) => (this.stderr += text));
    this.child.stdin.on('error', () => undefined).end(input);
    this.exited = once(this.child, 'close')
      .then(() => ({ status: this.child.exitCode, stdout: this.stdout, stderr: this.stderr }))
      .finally(() => running.delete(this.child));
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  /** The JSON lines written to standard output so far. */
  get logs(): Record<string, unknown>[] {
    const lines = this.stdout.split('\n').slice(0, -1);
    return lines.filter((line) => line.startsWith('{')).map((line) => JSON.parse(line) as Record<string, unknown>);
  }

  /** The first log line with this `msg`. Fails at once if the process ends without it. */
  async logged(message: string, timeoutMs = 60_000): Promise<Record<string, unknown>> {
    const line = await eventually(() => {
      const found = this.logs.find(({ msg }) => msg === message);
      if (found ?? !running.has(this.child)) return found;
      throw new Error(`"${message}" was not logged:\n${this.stdout}${this.stderr}`);
    }, timeoutMs);
    if (!line) throw new Error(`the process ended before it logged "${message}":\n${this.stdout}${this.stderr}`);
    return line;
  }

  /** For a long or busy run, whose log would fill memory. The output is still read, as a log collector would. */
  discardOutput(): void {
    this.child.stdout.removeAllListeners('data').resume();
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<Outcome> {
    this.signal(signal);
    return this.exited;
  }
}

/** Runs a command to its end. It rejects only if the command cannot be started. */
export function run(command: string, args: readonly string[], options?: ProcessOptions): Promise<Outcome> {
  return new TestProcess(command, args, options).exited;
}

/** Runs the built `keybound` command to its end. */
export function keybound(args: readonly string[], options?: ProcessOptions): Promise<Outcome> {
  return run(process.execPath, [KEYBOUND_BIN, ...args], options);
}

export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'keybound-'));
  folders.push(folder);
  return folder;
}
