import { existsSync } from 'node:fs';
import { createSecureContext, rootCertificates, type ConnectionOptions } from 'node:tls';
import { readText } from '@keybound/files';
import { certificatesToPem, privateKeyToPem, readCertificates, readPrivateKey } from '@keybound/spiffe';
import type { DatabaseUrl } from '../database-url.js';
import type { Route } from './impatient-client.js';

// Of Debian and Alpine, of Red Hat, and of macOS and the BSDs.
const SYSTEM_ROOTS = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt', '/etc/ssl/cert.pem'];

/** For each host, the ways to connect to it, in the order that `sslmode` gives. */
export async function routesOf(url: DatabaseUrl, timeoutMs: number): Promise<Route[][]> {
  const tls = url.sslMode === 'disable' ? false : await tlsOptions(url);
  const requiresChannelBinding = url.channelBinding === 'require';
  let choices = [tls];
  if (url.sslMode === 'prefer' && !requiresChannelBinding) choices = [tls, false];
  if (url.sslMode === 'allow' && !requiresChannelBinding) choices = [false, tls];
  return url.hosts.map(({ host, port }) =>
    // As in libpq, a socket is never encrypted.
    (host.startsWith('/') ? [false] : choices).map((ssl) => ({
      host,
      port,
      database: url.database,
      user: url.user,
      password: url.password(),
      ssl,
      sslnegotiation: ssl ? url.sslNegotiation : 'postgres',
      enableChannelBinding: ssl !== false && url.channelBinding !== 'disable',
      requiresChannelBinding,
      application_name: url.applicationName,
      connectionTimeoutMillis: timeoutMs,
      // Only the user's own: PgBouncer refuses a connection that has any.
      options: url.options,
    })),
  );
}

// The modes mean what they do in libpq, where a weaker one with a root certificate is `verify-ca`.
async function tlsOptions({ sslMode, sslFiles, sslMinVersion }: DatabaseUrl): Promise<ConnectionOptions> {
  // Parsed here, because Node takes an empty `ca` to mean its own roots.
  const read = async (path?: string) =>
    path === undefined ? undefined : certificatesToPem(await readCertificates(path));
  const ca = sslFiles.ca === 'system' ? await systemRoots() : await read(sslFiles.ca);
  const key = sslFiles.key === undefined ? undefined : privateKeyToPem(await readPrivateKey(sslFiles.key));
  const secureContext = createSecureContext({ ca, cert: await read(sslFiles.cert), key, minVersion: sslMinVersion });
  if (sslMode === 'verify-full') return { secureContext, rejectUnauthorized: true };
  return { secureContext, rejectUnauthorized: ca !== undefined, checkServerIdentity: () => undefined };
}

async function systemRoots(): Promise<string[]> {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
  const bundle = [SSL_CERT_FILE, SYSTEM_ROOTS.find(existsSync)].find(Boolean);
  const roots = bundle ? [await readText(bundle)] : [...rootCertificates];
  return NODE_EXTRA_CA_CERTS ? [...roots, await readText(NODE_EXTRA_CA_CERTS)] : roots;
}
