import type { ServerResponse } from 'node:http';
import type { Server } from 'node:https';
import { drain, listen, peerAddress, type Address, type Logger } from '@keybound/daemon';
import { FAPI_CIPHERS } from '@keybound/verify/internal';
import { Inject, Injectable } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { Audit, LOG } from '../observability/audit.js';
import { browserCaller } from '../request/caller.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from '../storage/database.js';
import { limitConnections } from '../transport/connection-limit.js';
import { Gate } from '../transport/gate.js';
import { operationOf, type GatedRequest } from '../transport/gated-request.js';
import { ProxiedCallers } from '../transport/proxied-callers.js';
import { createBrowserServer, isBrowserConnection } from './browser-server.js';
import { allowBrowsers, answerPreflight } from './cors.js';
import { ServerIdentity } from './server-identity.js';
import { OPTIONAL_CLIENT_CERTIFICATE } from './tls-listener.js';
import { readWebCertificate, type WebCertificate } from './web-certificate.js';

const REQUEST_TIMEOUT_MS = 10_000;
// FAPI 2.0 section 5.2.3. Other hosts of the domain are not the issuer's to speak for, so no includeSubDomains.
const STRICT_TRANSPORT = 'max-age=63072000';
const WEB_CERTIFICATE_POLL_MS = 5000;

/** The HTTPS server that Nest is built on. It has no certificate and no port until {@link HttpsListener.open}. */
export function createHttpsAdapter({ maxBodyBytes }: IssuerSettings): FastifyAdapter {
  return new FastifyAdapter({
    https: { ...OPTIONAL_CLIENT_CERTIFICATE, connectionsCheckingInterval: 1000, headersTimeout: REQUEST_TIMEOUT_MS },
    bodyLimit: maxBodyBytes,
    requestTimeout: REQUEST_TIMEOUT_MS,
    skipMiddie: true,
    // No route has a JSON schema, so Fastify need not load its compilers of them.
    schemaController: { compilersFactory: { buildValidator: () => noSchemas, buildSerializer: () => noSchemas } },
    // A URL that cannot be decoded never reaches the routes, and Fastify's own answer would quote it.
    frameworkErrors(_error: unknown, _request: unknown, reply: FastifyReply) {
      const body = { error: 'invalid_request', error_description: 'the URL is malformed' };
      reply.status(400).headers({ 'cache-control': 'no-store', connection: 'close' }).send(body);
    },
  });
}

@Injectable()
export class HttpsListener {
  private readonly fastify: FastifyInstance<Server>;
  private readonly browserServer: Server | undefined;
  private clientCas: readonly string[] = [];
  private web: Partial<Record<'https' | 'login', WebCertificate>> = {};
  private webPoll: NodeJS.Timeout | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(LOG) private readonly log: Logger,
    private readonly identity: ServerIdentity,
    private readonly issuerUrl: IssuerUrl,
    host: HttpAdapterHost<FastifyAdapter>,
    gate: Gate,
    proxied: ProxiedCallers,
    database: Database,
    audit: Audit,
  ) {
    this.fastify = host.httpAdapter.getInstance();
    if (settings.loginIssuer !== undefined) {
      this.browserServer = createBrowserServer(
        (request, response) => this.fastify.routing(request, response),
        this.fastify.server,
      );
      for (const server of [this.fastify.server, this.browserServer]) {
        server.prependListener('request', (_, response: ServerResponse) =>
          response.setHeader('strict-transport-security', STRICT_TRANSPORT),
        );
      }
    }
    this.fastify.removeAllContentTypeParsers();
    this.fastify.addContentTypeParser('application/x-www-form-urlencoded', { parseAs: 'string' }, (_, body, done) =>
      done(null, body),
    );
    this.fastify.decorateRequest('caller', null);
    // Before the body is read, so that a caller over its limits costs as little as possible.
    this.fastify.addHook('onRequest', (request, reply, done) => {
      const identify = () =>
        ((request as GatedRequest).caller = isBrowserConnection(request.socket)
          ? browserCaller(peerAddress(request.socket))
          : proxied.behind(gate.identify(request.socket), request.raw.rawHeaders));
      const caller = identify();
      allowBrowsers(request, reply);
      gate.admit(caller, request.socket);
      if (answerPreflight(request, reply)) return;
      // An intermediate signs from the moment it is made, which another replica may have done just now.
      if (database.isShared && caller.kind === 'anonymous' && caller.hasUnknownSigner) {
        database
          .catchUp()
          .then(identify)
          .then(() => done(), done);
      } else done();
    });
    this.fastify.addHook('onResponse', (request, reply, done) => {
      audit.answered(operationOf(request), reply.elapsedTime);
      done();
    });
  }

  async open(): Promise<Address> {
    await this.loadWebCertificates();
    this.identity.follow(() => this.present());
    if (this.web.https ?? this.web.login) {
      const reload = () =>
        void this.loadWebCertificates().catch((err: unknown) =>
          this.log.warn({ err }, 'keeping the last web certificate'),
        );
      this.webPoll = setInterval(reload, WEB_CERTIFICATE_POLL_MS).unref();
    }
    limitConnections(this.fastify.server, this.settings);
    await this.fastify.ready();
    const address = await listen(this.fastify.server, this.settings.httpsListen, '--https-listen');
    this.issuerUrl.bound(address.port);
    return address;
  }

  /** Call it after {@link open}. It does nothing while login is off. */
  async openToBrowsers(): Promise<Address | undefined> {
    if (!this.browserServer) return undefined;
    limitConnections(this.browserServer, this.settings);
    const address = await listen(this.browserServer, this.settings.loginListen, '--login-listen');
    this.issuerUrl.boundLogin(address.port);
    return address;
  }

  /**
   * Names further CAs in the handshake, since Java and Go offer only a certificate from one that is named. The
   * handshake trusts these certificates too, so they must be stand-ins that can have signed nothing.
   */
  invite(pems: readonly string[]): void {
    this.clientCas = pems;
    if (this.fastify.server.listening) this.present();
  }

  async close(graceMs: number): Promise<void> {
    clearInterval(this.webPoll);
    const servers = [this.fastify.server, this.browserServer].filter((server) => server !== undefined);
    await Promise.all(servers.map((server) => drain(server, graceMs)));
  }

  private async loadWebCertificates(): Promise<void> {
    await Promise.all([this.loadWebCertificate('https'), this.loadWebCertificate('login')]);
  }

  private async loadWebCertificate(listener: 'https' | 'login'): Promise<void> {
    const [certFile, keyFile] = [this.settings[`${listener}CertFile`], this.settings[`${listener}KeyFile`]];
    if (certFile === undefined || keyFile === undefined) return;
    const certificate = await readWebCertificate(certFile, keyFile);
    if (certificate.cert === this.web[listener]?.cert) return;
    const web = { ...this.web, [listener]: certificate };
    this.present(web);
    this.web = web;
  }

  private present(web = this.web): void {
    const options = { ...this.identity.tlsOptions, ...web.https, ciphers: FAPI_CIPHERS };
    this.fastify.server.setSecureContext({ ...options, ca: [options.ca ?? [], this.clientCas].flat() });
    this.browserServer?.setSecureContext({ ...options, ...web.login });
  }
}

function noSchemas(): never {
  throw new Error('the issuer has no compiler for JSON schemas');
}
