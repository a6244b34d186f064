import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { chownSync, existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from './eventually.js';
import { freePort } from './free-port.js';
import { run, scratchFolder, TestProcess } from './processes.js';
import type { TestIssuerOptions } from './test-issuer.js';

const VERSIONS = '/usr/lib/postgresql';
const USER = 'keybound';

/** A PostgreSQL cluster of the test's own, on loopback, from Debian's `postgresql` package. */
export class TestPostgres {
  /** The server's own. A socket can go here. */
  readonly folder = scratchFolder();
  private readonly data = join(this.folder, 'data');
  private server: TestProcess | undefined;
  private databases = 0;

  private constructor(
    readonly port: number,
    readonly password = randomBytes(12).toString('hex'),
    readonly encryptionKey = randomBytes(32).toString('base64'),
  ) {}

  static async start(): Promise<TestPostgres> {
    const postgres = new TestPostgres(await freePort());
    const passwordFile = postgres.writeFile('password', postgres.password);
    const flags = ['-D', postgres.data, '-U', USER, '-A', 'scram-sha-256', '--pwfile', passwordFile];
    const { status, stderr } = await postgres.spawn('initdb', [...flags, '-N', '-E', 'UTF8', '--no-locale']).exited;
    if (status !== 0) throw new Error(`initdb failed: ${stderr}`);
    await postgres.start();
    return postgres;
  }

  /** Starts a copy that follows this server by streaming replication, under the name `standby`. */
  async startStandby(): Promise<TestPostgres> {
    const standby = new TestPostgres(await freePort(), this.password, this.encryptionKey);
    standby.writeFile('owner', '');
    const source = `${this.url('postgres')}?application_name=standby`;
    const flags = ['-D', standby.data, '-d', source, '-R', '-N', '--checkpoint=fast'];
    const { status, stderr } = await standby.spawn('pg_basebackup', flags).exited;
    if (status !== 0) throw new Error(`pg_basebackup failed: ${stderr}`);
    await standby.start();
    return standby;
  }

  /** Changes a setting of the running server, in its open sessions too. */
  async configure(name: string, value: string): Promise<void> {
    const url = this.url('postgres');
    await this.sql(url, `ALTER SYSTEM SET ${name} = '${value}'`);
    await this.sql(url, 'SELECT pg_reload_conf()');
  }

  /** Starts it again after {@link stop}. */
  async start(settings: Readonly<Record<string, string>> = {}, env?: NodeJS.ProcessEnv): Promise<void> {
    const all = { listen_addresses: '127.0.0.1', unix_socket_directories: '', fsync: 'off', ...settings };
    const flags = Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
    const server = (this.server = this.spawn('postgres', ['-D', this.data, '-p', String(this.port), ...flags], env));
    await eventually(() => {
      if (!server.stderr.includes('ready to accept')) throw new Error(`not started: ${server.stderr}`);
    }, 60_000);
  }

  /** Ends every connection, and the server. */
  async stop(): Promise<void> {
    await this.server?.stop('SIGINT');
  }

  /** Makes an empty database, and returns its URL. */
  async createDatabase(): Promise<string> {
    const name = `test${++this.databases}`;
    await this.sql(this.url('postgres'), `CREATE DATABASE ${name}`);
    return this.url(name);
  }

  /** For `TestIssuer.start`. Issuers with the same `url` are replicas of each other. */
  replica(url: string, args: readonly string[] = []): TestIssuerOptions {
    const env = {
      KEYBOUND_DATABASE_URL: url,
      KEYBOUND_ISSUER_URL: 'https://localhost:8443',
      KEYBOUND_ENCRYPTION_KEY: this.encryptionKey,
    };
    return { args, env };
  }

  /** The rows of the result, each with its columns joined by `|`. */
  async sql(url: string, statement: string): Promise<string[]> {
    const { status, stdout, stderr } = await run(program('psql'), ['-XAtq', '-d', url, '-c', statement]);
    if (status !== 0) throw new Error(`psql failed: ${stderr}`);
    return stdout.split('\n').slice(0, -1);
  }

  /** Writes a file that only the server can read, and returns its path. */
  writeFile(name: string, contents: string): string {
    const path = join(this.folder, name);
    writeFileSync(path, contents, { mode: 0o600 });
    const owner = serverAccount();
    if (owner) for (const each of [this.folder, path]) chownSync(each, owner.uid, owner.gid);
    return path;
  }

  url(database: string): string {
    return `postgres://${USER}:${this.password}@127.0.0.1:${this.port}/${database}`;
  }

  private spawn(name: string, args: readonly string[], env?: NodeJS.ProcessEnv): TestProcess {
    const owner = serverAccount();
    const become = owner ? [`--reuid=${owner.uid}`, `--regid=${owner.gid}`, '--clear-groups'] : [];
    // Set after the change of user: libfaketime would make a semaphore as root that the server cannot open.
    const variables = Object.entries(env ?? {}).map(([variable, value = '']) => `${variable}=${value}`);
    const command = ['env', ...variables, program(name), ...args];
    return new TestProcess('setpriv', [...become, '--pdeathsig=QUIT', ...command], { cwd: this.folder });
  }
}

// PostgreSQL refuses to run as root.
function serverAccount(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'postgres'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

function program(name: string): string {
  const [newest] = existsSync(VERSIONS) ? readdirSync(VERSIONS).sort((a, b) => Number(b) - Number(a)) : [];
  if (newest === undefined) throw new Error('PostgreSQL is missing; run "apt-get install postgresql"');
  return join(VERSIONS, newest, 'bin', name);
}
