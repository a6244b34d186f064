import { StartError } from '@keybound/daemon';
import { readText } from '@keybound/files';
import type { ServerCheck } from '@keybound/protocol/discovery';
import { readCertificates, trustAnchorsToPem } from '@keybound/spiffe';
import { MINUTE, SECOND, type Clock } from '@keybound/timing';
import * as client from 'openid-client';
import { SECRET_VARIABLE, type SignInSettings } from './settings.js';
import { upstreamFetch } from './upstream-fetch.js';

const TIMEOUT_SECONDS = 5;
const MAX_AGE_MS = 10 * MINUTE;
// Anyone can begin a sign-in, and so this is all that limits our requests to a provider that is down.
const COOLDOWN_MS = 2 * SECOND;

/** The issuer as a client of the upstream provider. It first contacts that when a user does. */
export class UpstreamClient {
  private latest: Promise<client.Configuration> | undefined;
  private freshUntil = 0;

  private constructor(
    readonly issuer: string,
    private readonly id: string,
    private readonly settings: SignInSettings,
    private readonly clock: Clock,
  ) {}

  /** Reads the files once, so that a wrong path stops the start and not the first user. */
  static async open(settings: SignInSettings, clock: Clock): Promise<UpstreamClient> {
    const { loginIssuer, loginClientId } = settings;
    if (!loginIssuer || !loginClientId) throw new StartError('login needs --login-issuer and --login-client-id');
    const upstream = new UpstreamClient(loginIssuer, loginClientId, settings, clock);
    await upstream.secret();
    await upstream.serverCheck();
    return upstream;
  }

  /** One discovery is in flight at a time. Its failure is remembered briefly, and its success for longer. */
  configuration(): Promise<client.Configuration> {
    if (this.latest && this.clock.monotonic() < this.freshUntil) return this.latest;
    this.freshUntil = Infinity;
    this.latest = this.discover();
    this.latest.then(
      () => (this.freshUntil = this.clock.monotonic() + MAX_AGE_MS),
      () => (this.freshUntil = this.clock.monotonic() + COOLDOWN_MS),
    );
    return this.latest;
  }

  /** After a failure, since the provider's keys or endpoints, or our secret or CA file, may have changed. */
  doubt(): void {
    if (this.freshUntil !== Infinity) this.freshUntil = Math.min(this.freshUntil, this.clock.monotonic() + COOLDOWN_MS);
  }

  private async discover(): Promise<client.Configuration> {
    const configuration = await client.discovery(new URL(this.issuer), this.id, {}, authenticate(await this.secret()), {
      [client.customFetch]: upstreamFetch(await this.serverCheck()),
      timeout: TIMEOUT_SECONDS,
      execute: [client.enableNonRepudiationChecks],
    });
    // openid-client compares them as URLs, but one user must not get two names.
    const { issuer } = configuration.serverMetadata();
    if (issuer !== this.issuer) throw new Error(`it calls itself ${issuer}; give exactly that as --login-issuer`);
    return configuration;
  }

  private async secret(): Promise<string> {
    const path = this.settings.loginClientSecretFile;
    const secret = (path === undefined ? process.env[SECRET_VARIABLE] : await readText(path))?.trim();
    if (!secret) throw new StartError(`${path ?? SECRET_VARIABLE} is empty; it must hold the login client's secret`);
    return secret;
  }

  private async serverCheck(): Promise<ServerCheck> {
    const path = this.settings.loginCaFile;
    return path === undefined ? {} : { ca: trustAnchorsToPem(await readCertificates(path)) };
  }
}

// Basic is the default of OpenID Connect Discovery, section 3.
function authenticate(secret: string): client.ClientAuth {
  return (server, ...request) => {
    const hasBasic = server.token_endpoint_auth_methods_supported?.includes('client_secret_basic') ?? true;
    (hasBasic ? client.ClientSecretBasic : client.ClientSecretPost)(secret)(server, ...request);
  };
}
