import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { parseDatabaseUrl } from './database-url.js';

const DB = 'postgres://me:hunter2@db/keybound';
const at = (host, port = 5432) => ({ host, port });

test('it reads every part, and printing it does not show the password', () => {
  const url = parseDatabaseUrl('postgresql://me:hunter2%2F%40+@[::1]:6432/key%20bound?sslrootcert=/a+b.crt', {});
  expect(url).toMatchObject({
    user: 'me',
    hosts: [at('::1', 6432)],
    database: 'key bound',
    sslMode: 'verify-full',
    sslFiles: { ca: '/a+b.crt' },
  });
  expect(url.password()).toBe('hunter2/@+');
  expect(inspect(url) + JSON.stringify(url)).not.toContain('hunter2');
});

test.for([
  [DB, {}, { sslMode: 'prefer', applicationName: 'keybound' }],
  ['postgres://me:hunter2@/keybound?host=/cloudsql/a:b:c', {}, { hosts: [at('/cloudsql/a:b:c')] }],
  ['postgres://%2Frun%2Fpostgresql:5433/keybound', {}, { hosts: [at('/run/postgresql', 5433)] }],
  [
    'postgres://a:1,b,[::1]:3/keybound?target_session_attrs=primary',
    {},
    { hosts: [at('a', 1), at('b'), at('::1', 3)] },
  ],
  ['postgres:///keybound?host=a,b&port=6432', {}, { hosts: [at('a', 6432), at('b', 6432)] }],
  ['postgres://me@server:hunter2@db/keybound', {}, { user: 'me@server', hosts: [at('db')] }],
  [`${DB}?sslmode=require&channel_binding=require`, {}, { sslMode: 'require', channelBinding: 'require' }],
  [`${DB}?options=endpoint%3Dep-1&connect_timeout=10`, {}, { options: 'endpoint=ep-1' }],
  [`${DB}?sslmode=require&supa=base-pooler.x&pgbouncer=true&schema=public`, {}, { sslMode: 'require' }],
  [`${DB}?sslrootcert=system`, {}, { sslMode: 'verify-full' }],
  [`${DB}?ssl=true`, {}, { sslMode: 'require' }],
  [`${DB}?sslmode=disable&ssl=true`, {}, { sslMode: 'require' }],
  [`${DB}?sslmode=prefer&ssl=true`, {}, { sslMode: 'require' }],
  [`${DB}?sslmode=verify-full&ssl=true`, {}, { sslMode: 'verify-full' }],
  [DB, { PGSSLMODE: 'verify-full' }, { sslMode: 'verify-full' }],
  [DB, { PGSSLROOTCERT: '/ca', PGSSLMODE: '' }, { sslMode: 'verify-full', sslFiles: { ca: '/ca' } }],
  [DB, { PGREQUIRESSL: '1', PGCHANNELBINDING: 'require' }, { sslMode: 'require', channelBinding: 'require' }],
  [`${DB}?sslmode=require`, { PGSSLMODE: 'disable', PGHOST: 'other' }, { sslMode: 'require', hosts: [at('db')] }],
  ['postgres://', { PGHOST: 'db', PGPORT: '1', PGDATABASE: 'kb' }, { hosts: [at('db', 1)], database: 'kb' }],
])('%s with %j', ([text, env, expected]) => {
  expect(parseDatabaseUrl(text, env)).toMatchObject(expected);
});

test.for([
  ['mysql://me:hunter2@db/keybound', 'must be postgres://'],
  ['postgres://me:hunter2@db', 'must be postgres://'],
  ['postgres://me:hunter2/keybound', 'must be postgres://'],
  ['postgres://me:hunter2@a,/keybound', 'must be postgres://'],
  ['postgres://me:12/hunter2@db/keybound', 'percent-encoded'],
  ['postgres://me:12#hunter2@db/keybound', 'percent-encoded'],
  ['postgres://me:12?hunter2@db/keybound', 'percent-encoded'],
  ['postgres://me:hunter2%@db/keybound', 'percent-encoded'],
  ['postgres://me:hunter2@db:99999/keybound', 'from 1 to 65535'],
  [`${DB}?host=a,b,c&port=1,2`, 'one for each host'],
  [`${DB}?host=${'a,'.repeat(16)}a`, 'at most 16 hosts'],
  [`${DB}?sslmod=require`, 'takes only the parameters'],
  [`${DB}?sslcrl=/crl`, 'takes only the parameters'],
  [`${DB}?schema=other`, 'takes only the parameters'],
  [`${DB}?sslmode=`, 'sslmode is empty'],
  [`${DB}?sslmode=verify`, 'sslmode must be one of'],
  [`${DB}?sslmode=verify-ca`, 'needs sslrootcert'],
  [`${DB}?sslcert=/a`, 'go together'],
  [`${DB}?sslmode=require&sslrootcert=system`, 'needs sslmode=verify-full'],
  [`${DB}?sslmode=disable&channel_binding=require`, 'needs TLS'],
  [`${DB}?sslnegotiation=direct`, 'or stronger'],
  [`${DB}?target_session_attrs=standby`, 'target_session_attrs must be one of'],
  [DB, 'PGSSLMODE', { PGSSLMODE: 'verify_full' }],
  [DB, 'PGGSSENCMODE', { PGGSSENCMODE: 'require' }],
  [DB, 'PGHOSTADDR is set', { PGHOSTADDR: '192.0.2.1' }],
  [DB, 'PGSSLCERTMODE is set', { PGSSLCERTMODE: 'require' }],
  [DB, 'PGSSLCRL is set', { PGSSLCRL: '/crl' }],
])('%s is refused without being quoted: %s', ([text, message, env = {}]) => {
  expect(() => parseDatabaseUrl(text, env)).toThrow(message);
  expect(() => parseDatabaseUrl(text, env)).not.toThrow('hunter2');
});
