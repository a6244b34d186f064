import { certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { eventually, freePort, TestCa, TestPostgres, TestProcess, workloadId } from '@keybound/testing';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { withPort } from '../lifecycle/replica-support.js';
import { openDatabase } from './storage-scene.js';

const HBA = `local all all scram-sha-256
hostssl tls_only all all scram-sha-256
host tls_only all all reject
hostnossl clear_only all all scram-sha-256
host clear_only all all reject
host by_password all all password
host trusting all all trust
host all all all scram-sha-256
`;
let postgres, root;

beforeAll(async () => {
  postgres = await TestPostgres.start();
  const ca = await TestCa.create();
  const { chain, privateKey } = await ca.issueUnchecked(workloadId('data/postgres'), { dnsNames: ['localhost'] });
  root = postgres.writeFile('ca.crt', certificatesToPem(ca.bundle.roots));
  for (const name of ['tls_only', 'clear_only', 'by_password', 'trusting']) {
    await postgres.sql(postgres.url('postgres'), `CREATE DATABASE ${name}`);
  }
  await postgres.stop();
  await postgres.start({
    ssl: 'on',
    ssl_cert_file: postgres.writeFile('tls.crt', certificatesToPem(chain)),
    ssl_key_file: postgres.writeFile('tls.key', privateKeyToPem(privateKey)),
    hba_file: postgres.writeFile('hba.conf', HBA),
    unix_socket_directories: postgres.folder,
    synchronous_commit: 'off',
  });
});
afterAll(() => postgres.stop());

const urlOf = (path) => postgres.url(path).replace('127.0.0.1', 'localhost');

async function session(url, env = {}) {
  const database = await openDatabase({ url, env });
  const sql = "SELECT ssl, current_setting('synchronous_commit') AS sync FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
  return (await database.transaction((manager) => manager.query(sql)))[0];
}

test.for([
  ['postgres', true],
  ['clear_only?sslmode=prefer', false],
  ['postgres?sslmode=allow', false],
  ['tls_only?sslmode=allow', true],
  ['postgres?sslmode=require&channel_binding=require&connect_timeout=10', true],
])('%s connects, with TLS: %s', async ([path, ssl]) => {
  expect(await session(urlOf(path))).toEqual({ ssl, sync: 'on' });
});

test.for([
  ['clear_only?sslmode=require', 'pg_hba.conf rejects'],
  ['by_password?channel_binding=require', 'channel_binding is required'],
  ['trusting?channel_binding=require', 'channel_binding is required'],
  ['postgres?sslrootcert=system', 'certificate'],
])('%s is refused', async ([path, message]) => {
  await expect(session(urlOf(path))).rejects.toThrow(message);
});

test("libpq's variables count, and so does the system's file of roots", async () => {
  await expect(session(urlOf('postgres'), { PGSSLMODE: 'verify-full' })).rejects.toThrow('certificate');
  expect(await session(urlOf('postgres'), { PGSSLMODE: 'verify-full', PGSSLROOTCERT: root })).toMatchObject({
    ssl: true,
  });
  vi.stubEnv('SSL_CERT_FILE', root);
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(await session(urlOf('postgres?sslrootcert=system'))).toMatchObject({ ssl: true });
});

test('a socket works, and so does a list whose first host is down', async () => {
  const start = `postgres://keybound:${postgres.password}@`;
  const socket = `${start}/postgres?host=${postgres.folder}&port=${postgres.port}&sslmode=require`;
  expect(await session(socket)).toMatchObject({ ssl: false });
  expect(await session(`${start}127.0.0.1:${await freePort()},127.0.0.1:${postgres.port}/postgres`)).toMatchObject({
    ssl: true,
  });
});

test('replicas work through PgBouncer in session mode', async () => {
  const port = await freePort();
  const settings = `[databases]
* = host=127.0.0.1 port=${postgres.port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
pool_mode = session
auth_type = scram-sha-256
auth_file = ${postgres.writeFile('users.txt', `"keybound" "${postgres.password}"\n`)}
`;
  const asUser = process.getuid() === 0 ? ['-u', 'postgres'] : [];
  const bouncer = new TestProcess('/usr/sbin/pgbouncer', [...asUser, postgres.writeFile('pgbouncer.ini', settings)]);
  onTestFinished(() => bouncer.stop('SIGKILL'));
  await eventually(() => expect(bouncer.stderr).toContain('process up'));

  const url = withPort(await postgres.createDatabase(), port);
  expect(await session(url)).toMatchObject({ sync: 'on' });
  const [writer, reader] = [await openDatabase({ url }), await openDatabase({ url })];
  let seen;
  reader.follow('resources', async () => void (seen = await reader.ids()));
  await eventually(() => expect(seen).toEqual([]));
  await writer.add('new');
  await writer.exclusively('resources', async (_, announce) => announce());
  await eventually(() => expect(seen).toEqual(['new']));
});
