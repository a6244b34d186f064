import type { ValueType } from '@keybound/daemon/settings';

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
const MOST_HOSTS = 16;
const SHAPE =
  'must be postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any of @ / ? # % in the password percent-encoded';
// `new URL` takes neither several hosts nor a user without a host. A bare / ? or # in a password ends the authority
// early, and the password would be shown as a host or a path, so no @ may follow them.
const PARTS = /^postgres(?:ql)?:\/\/(?:([^:/?#]*)(?::([^/?#]*))?@)?([^@/?#\s]*)(?:\/([^@?#]*))?(?:\?([^@#]*))?$/;

/** The parameters that count, each with the variable that stands in for it in libpq. */
const VARIABLES = {
  host: 'PGHOST',
  port: 'PGPORT',
  dbname: 'PGDATABASE',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  sslmode: 'PGSSLMODE',
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslnegotiation: 'PGSSLNEGOTIATION',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  channel_binding: 'PGCHANNELBINDING',
  gssencmode: 'PGGSSENCMODE',
  target_session_attrs: 'PGTARGETSESSIONATTRS',
  application_name: 'PGAPPNAME',
  options: 'PGOPTIONS',
} as const;
type Parameter = keyof typeof VARIABLES;
type Lookup = (name: Parameter) => string | undefined;

// Tuning that --database-timeout covers, and hints to other drivers. None bears on safety or on where the data is.
const IGNORED =
  /^(connect_timeout|keepalives(_idle|_interval|_count)?|tcp_user_timeout|load_balance_hosts|fallback_application_name|client_encoding|sslcompression|sslsni|pgbouncer|supa|uselibpqcompat|connection_limit|pool_timeout)$/;
// Each asks for a check that is not made here, can hold one, or would lead to another server.
const UNSUPPORTED_VARIABLES = [
  'PGSSLCRL',
  'PGSSLCRLDIR',
  'PGREQUIREAUTH',
  'PGREQUIREPEER',
  'PGSERVICE',
  'PGHOSTADDR',
  'PGSSLCERTMODE',
];

/** Where a PostgreSQL database is. The password is in a closure, so that printing or logging this cannot show it. */
export interface DatabaseUrl {
  /** For messages. */
  readonly label: string;
  /** In the order to try. A host that starts with `/` is the folder of a socket. */
  readonly hosts: readonly { readonly host: string; readonly port: number }[];
  readonly database: string;
  readonly user: string | undefined;
  readonly password: () => string | undefined;
  readonly sslMode: (typeof SSL_MODES)[number];
  /** `ca` can also be `system`. */
  readonly sslFiles: Readonly<Record<'ca' | 'cert' | 'key', string | undefined>>;
  readonly sslNegotiation: 'postgres' | 'direct';
  readonly sslMinVersion: 'TLSv1.2' | 'TLSv1.3';
  readonly channelBinding: 'disable' | 'prefer' | 'require';
  readonly applicationName: string;
  readonly options: string | undefined;
}

export const databaseUrl: ValueType<DatabaseUrl> = {
  placeholder: 'URL',
  parse: (input) => parseDatabaseUrl(input, process.env),
};

/** As in libpq, the environment fills in what the URL leaves out. No error quotes any part of either. */
export function parseDatabaseUrl(input: string, env: NodeJS.ProcessEnv): DatabaseUrl {
  const given = parametersOf(input.trim());
  const unsupported = UNSUPPORTED_VARIABLES.find((name) => env[name]);
  if (unsupported) throw new Error(`${unsupported} is set, and is not supported; unset it`);
  const get: Lookup = (name) => [given.get(name), env[VARIABLES[name]]].find(Boolean);
  const hosts = hostsOf(get);
  const database = get('dbname');
  if (!database) throw new Error(SHAPE);
  // Whichever of these is asked for, only a server that takes writes will do.
  oneOf(get, 'target_session_attrs', ['any', 'read-write', 'primary']);
  oneOf(get, 'gssencmode', ['disable', 'prefer']);
  const password = get('password');
  return {
    label: `the database ${database} at ${hosts.map(({ host, port }) => `${host}:${port}`).join(',')}`,
    hosts,
    database,
    user: get('user'),
    password: () => password,
    ...tlsOf(get, env.PGREQUIRESSL === '1'),
    applicationName: get('application_name') ?? 'keybound',
    options: get('options'),
  };
}

function parametersOf(input: string): Map<string, string> {
  const [whole, user = '', password = '', addresses = '', dbname = '', query = ''] = PARTS.exec(input) ?? [];
  if (whole === undefined) throw new Error(SHAPE);
  const pairs = addresses.split(',').map((address) => {
    const [all, literal, name = '', port = ''] = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/.exec(address) ?? [];
    if (all === undefined) throw new Error(SHAPE);
    return { host: literal ?? name, port };
  });
  const host = pairs.map((pair) => pair.host).join();
  const port = pairs.some((pair) => pair.port) ? pairs.map((pair) => pair.port).join() : '';
  const parts = Object.entries({ user, password, host, port, dbname });
  const given = new Map(parts.map(([name, part]) => [name, decode(part)]));
  for (const pair of query.split('&').filter(Boolean)) {
    const [name = '', ...rest] = pair.split('=').map(decode);
    const value = rest.join('=');
    if (Object.hasOwn(VARIABLES, name)) {
      // An unset template variable must not weaken the connection.
      if (value === '' && /^(ssl|channel)/.test(name)) throw new Error(`${name} is empty`);
      given.set(name, value);
    } else if (pair === 'ssl=true') {
      if (!given.get('sslmode')?.startsWith('verify')) given.set('sslmode', 'require');
    } else if (!IGNORED.test(name) && pair !== 'schema=public') {
      // A misspelt sslmode must not mean a connection in the clear.
      throw new Error(`takes only the parameters ${Object.keys(VARIABLES).join(', ')}`);
    }
  }
  return given;
}

function hostsOf(get: Lookup): DatabaseUrl['hosts'] {
  const hosts = (get('host') ?? '').split(',');
  const ports = (get('port') ?? '').split(',').map((port) => Number(port || 5432));
  if (hosts.includes('')) throw new Error(SHAPE);
  if (hosts.length > MOST_HOSTS) throw new Error(`takes at most ${MOST_HOSTS} hosts`);
  if (ports.length !== 1 && ports.length !== hosts.length) throw new Error('needs one port, or one for each host');
  return hosts.map((host, index) => {
    const port = ports[index] ?? ports[0] ?? 0;
    if (!Number.isInteger(port) || port < 1 || port > 65535) throw new Error('a port must be from 1 to 65535');
    return { host, port };
  });
}

function tlsOf(get: Lookup, isRequired: boolean) {
  const [ca, cert, key] = [get('sslrootcert'), get('sslcert'), get('sslkey')];
  if ((cert === undefined) !== (key === undefined)) throw new Error('sslcert and sslkey go together');
  const sslMode =
    oneOf(get, 'sslmode', SSL_MODES) ?? ((ca ?? cert) ? 'verify-full' : isRequired ? 'require' : 'prefer');
  if (sslMode === 'verify-ca' && !ca) throw new Error('sslmode=verify-ca needs sslrootcert');
  // Anyone can get a certificate under a public root.
  if (ca === 'system' && sslMode !== 'verify-full') throw new Error('sslrootcert=system needs sslmode=verify-full');
  const sslNegotiation = oneOf(get, 'sslnegotiation', ['postgres', 'direct']) ?? 'postgres';
  if (sslNegotiation === 'direct' && ['disable', 'allow', 'prefer'].includes(sslMode)) {
    throw new Error('sslnegotiation=direct needs sslmode=require or stronger');
  }
  const channelBinding = oneOf(get, 'channel_binding', ['disable', 'prefer', 'require']) ?? 'disable';
  if (channelBinding === 'require' && sslMode === 'disable') throw new Error('channel_binding=require needs TLS');
  const sslMinVersion = oneOf(get, 'ssl_min_protocol_version', ['TLSv1.2', 'TLSv1.3']) ?? 'TLSv1.2';
  return { sslMode, sslFiles: { ca, cert, key }, sslNegotiation, sslMinVersion, channelBinding };
}

function oneOf<const Value extends string>(get: Lookup, name: Parameter, values: readonly Value[]): Value | undefined {
  const value = values.find((each) => each === get(name));
  if (value === get(name)) return value;
  throw new Error(`${name} must be one of ${values.join(', ')}, in the URL or in ${VARIABLES[name]}`);
}

// As in libpq, a + is itself and not a space.
function decode(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    throw new Error(SHAPE);
  }
}
