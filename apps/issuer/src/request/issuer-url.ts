import { Inject, Injectable } from '@nestjs/common';
import { SETTINGS, type IssuerSettings } from '../settings.js';

/** The issuer's OAuth identifier. By default it has the HTTPS port in it, which is known only once that is bound. */
@Injectable()
export class IssuerUrl {
  private url: string | undefined;
  private loginUrl: string | undefined;

  constructor(@Inject(SETTINGS) private readonly settings: IssuerSettings) {
    this.url = settings.issuerUrl;
  }

  /** It leads to the listener that takes client certificates, whether or not login is on. */
  get value(): string {
    if (this.url === undefined) throw new Error('the HTTPS listener is not open yet');
    return this.url;
  }

  /** The origin of the listener for browsers. */
  get login(): string {
    if (this.loginUrl === undefined) throw new Error('the listener for browsers is not open');
    return this.loginUrl;
  }

  /** Every origin at which clients reach the issuer. */
  get origins(): string[] {
    return this.loginUrl === undefined ? [this.value] : [this.value, this.loginUrl];
  }

  bound(httpsPort: number): void {
    this.url ??= new URL(`https://localhost:${httpsPort}`).origin;
  }

  boundLogin(port: number): void {
    this.loginUrl = this.settings.loginUrl ?? new URL(`https://${new URL(this.value).hostname}:${port}`).origin;
  }
}

/** The DNS names and IP addresses in the issuer's own certificate. */
export function issuerHosts(settings: Pick<IssuerSettings, 'issuerUrl' | 'loginUrl' | 'serverName'>): string[] {
  const { issuerUrl = 'https://localhost', loginUrl = issuerUrl, serverName } = settings;
  const hosts = [issuerUrl, loginUrl].map((url) => new URL(url).hostname.replace(/^\[|[\].]$/g, ''));
  return [...new Set([...hosts, ...(hosts.includes('localhost') ? ['127.0.0.1', '::1'] : []), ...serverName])];
}
