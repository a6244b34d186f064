import { randomBytes } from 'node:crypto';
import { eventually } from './eventually.js';
import { freePort } from './free-port.js';
import { run, scratchFolder, TestProcess } from './processes.js';

/** A Redis of the test's own, on loopback, from Debian's `redis-server` package. */
export class TestRedis {
  readonly password = randomBytes(12).toString('hex');
  private readonly folder = scratchFolder();
  private server: TestProcess | undefined;

  private constructor(readonly port: number) {}

  static async start(): Promise<TestRedis> {
    const redis = new TestRedis(await freePort());
    await redis.start();
    return redis;
  }

  get url(): string {
    return `redis://:${this.password}@127.0.0.1:${this.port}`;
  }

  /** Starts it again after {@link stop}, with the keys that it had. */
  async start(flags: readonly string[] = []): Promise<void> {
    const address = ['--bind', '127.0.0.1', '--port', String(this.port), '--requirepass', this.password];
    const storage = ['--dir', this.folder, '--save', '', '--appendonly', 'yes'];
    const server = (this.server = new TestProcess('redis-server', [...address, ...storage, ...flags]));
    const ready = eventually(() => {
      if (!server.stdout.includes('Ready to accept connections')) throw new Error(`not started: ${server.stdout}`);
    }, 60_000);
    await Promise.race([ready, server.exited.then(() => ready)]);
  }

  async stop(): Promise<void> {
    await this.server?.stop();
  }

  /** The lines of the reply. */
  async command(...words: string[]): Promise<string[]> {
    const env = { REDISCLI_AUTH: this.password };
    const { status, stdout, stderr } = await run('redis-cli', ['-h', '127.0.0.1', '-p', String(this.port), ...words], {
      env,
    });
    if (status !== 0) throw new Error(`redis-cli failed: ${stderr}`);
    return stdout.split('\n').filter(Boolean);
  }
}
