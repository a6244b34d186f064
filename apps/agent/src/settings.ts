import { join, resolve } from 'node:path';
import {
  defaulted,
  optional,
  repeated,
  requireFor,
  toggle,
  UsageError,
  value,
  type SettingsOf,
} from '@keybound/daemon/settings';
import { LOCK_FILE, MAX_SOCKET_PATH_BYTES } from '@keybound/files';

export const agentSettings = {
  issuer: optional(value.text('HOST:PORT'), "the issuer's gRPC listener, or a list of replicas (default: the pod's)"),
  trustBundle: optional(value.file, "the roots by which to recognise the issuer (default: the pod's)"),
  joinTokenFile: optional(value.file, 'a join token with which to prove who the workload is'),
  tokenFile: optional(value.file, "or a service-account or OIDC token, read for each renewal (default: the pod's)"),

  socket: optional(value.socketPath, 'the Unix socket to serve; whoever can open it has the identity'),
  socketMode: defaulted(value.oneOf('0600', '0660', '0666'), '0600', 'who can: this user, its group too, or anyone'),

  out: optional(value.directory, 'a folder in which to keep tls.crt, tls.key and ca.crt'),
  once: toggle('write --out once, and exit'),
  reloadPidFile: optional(value.file, 'after each change of --out, signal the process whose ID is in this file'),
  reloadSignal: defaulted(value.oneOf('SIGHUP', 'SIGUSR1', 'SIGUSR2', 'SIGTERM'), 'SIGHUP', 'the signal to send'),
  reloadCommand: optional(value.text('PROGRAM'), 'after each change of --out, run this program, without a shell'),
  reloadArg: repeated(value.text('ARG'), 'an argument for that program'),

  stateDir: optional(
    value.directory,
    'where to keep the key and tokens, so that a restart needs neither the issuer nor a new join token',
  ),
  prefetch: repeated(
    value.text('ID'),
    'an audience to keep a token ready for, with any scopes after it: "ID SCOPE SCOPE"',
  ),
  federatedIssuers: optional(value.text('DOMAIN=HOST:PORT;...'), 'who gives the tokens for other trust domains'),
  opsListen: optional(value.address, 'address of /healthz, /readyz and /metrics (default: none)'),
  logLevel: defaulted(value.logLevel, 'info', 'least severity to log'),
};

export type AgentSettings = SettingsOf<typeof agentSettings>;

/** Refuses settings that are each valid but cannot work together. */
export function checkSettings(settings: AgentSettings): void {
  const { socket, out, once, stateDir } = settings;
  if (once && (!out || socket)) throw new UsageError('--once needs --out, and cannot serve a --socket');
  if (!socket && !out) throw new UsageError('give --socket PATH, --out DIR, or both');
  requireFor(settings, 'out', ['reloadPidFile', 'reloadCommand']);
  requireFor(settings, 'reloadCommand', ['reloadArg']);
  if (stateDir && Buffer.byteLength(join(stateDir, LOCK_FILE)) > MAX_SOCKET_PATH_BYTES)
    throw new UsageError(
      `--state-dir can have at most ${MAX_SOCKET_PATH_BYTES - LOCK_FILE.length - 1} bytes; give a shorter path to it`,
    );
  // Both write ca.crt, and the state's would replace the link that keeps it in step with the key and certificate.
  if (stateDir && out && resolve(stateDir) === resolve(out))
    throw new UsageError('--state-dir and --out must be different folders');
}
