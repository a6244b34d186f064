// A change of policy reaches the tokens that are already out.
import { once } from 'node:events';
import { promisify } from 'node:util';
import { Server } from '@grpc/grpc-js';
import { TrustServiceService, WatchTrustResponse } from '@keybound/protocol';
import { allowAny } from '@keybound/sdk';
import { accessPolicy, eventually, httpsRequest, TestIssuer, workloadIdentity } from '@keybound/testing';
import { createVerifier } from '@keybound/verify';
import { callerOf, requireToken as requireExpressToken } from '@keybound/verify/express';
import { requireToken } from '@keybound/verify/grpc';
import express from 'express';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { alias, exchange, newChain, tokensAlong } from './delegation/scene.js';
import { newPair, oauth } from './revocation-scene.js';
import { EchoClient } from './sdk-rig.js';
import { ask, issuedTo, joinAs, serveScopes } from './workload-scene.js';

const issuer = await TestIssuer.start();
afterAll(() => issuer.stop());

/** A client without the SDK, which goes on presenting the token that it has. */
async function holding(credential, token, from = issuer) {
  const options = { roots: await from.roots(), credential, headers: { authorization: `Bearer ${token}` } };
  return async (url) => {
    const { status, body } = await httpsRequest(url, { ...options, checkServerIdentity: () => undefined });
    return status === 200 ? body : `refused ${body.reason}`;
  };
}

async function setUp(from = issuer) {
  const pair = await newPair(from);
  const allow = (...scopes) => from.apply(accessPolicy(pair.server, { [pair.client]: scopes }));
  await allow('read', 'write');
  const [caller, service] = [await joinAs(from, pair.client), await joinAs(from, pair.server)];
  const { credential } = await from.mint(pair.client);
  const token = await from.token(credential, pair.server);
  return {
    ...pair,
    allow,
    caller,
    service,
    credential,
    token,
    url: await serveScopes(service),
    plain: await holding(credential, token, from),
  };
}

const becomes = (answer, expected) => eventually(async () => expect(await answer()).toEqual(expected));

test('a scope that is taken away ends the calls and streams that need it, and no others', async () => {
  const { allow, caller, serverId, url, plain } = await setUp();
  const [reading, writing] = await Promise.all(
    ['read', 'write'].map((scope) => caller.fetch(serverId)(`${url}/${scope}?stream`)),
  );
  await allow('read');
  expect(await writing.text()).toBe('insufficient_scope');
  expect([await plain(`${url}/write`), await plain(`${url}/read`)]).toEqual(['refused insufficient_scope', 'read']);
  await allow();
  expect(await reading.text()).toBe('insufficient_scope');
});

test("under an application's guard and a route's, a stream ends with the scope of either", async () => {
  const { allow, caller, service, serverId } = await setUp();
  const app = express().use(requireExpressToken(service.verifier, { scopes: ['write'] }));
  app.get('/', requireExpressToken(service.verifier, { scopes: ['read'] }), (request, response) => {
    response.flushHeaders();
    service.verifier.watch(callerOf(request), ({ code }) => response.end(code));
  });
  const server = service.createHttpsServer(app, allowAny());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const stream = await caller.fetch(serverId)(`https://127.0.0.1:${server.address().port}`);
  await allow('read');
  expect(await stream.text()).toBe('insufficient_scope');
});

test('a gRPC stream outlasts the loss of another scope, and ends with its rule', async () => {
  const { allow, caller, service, server, serverId, url, plain } = await setUp();
  const grpc = new Server({
    interceptors: [requireToken(service.verifier, { scopes: { '/test.Echo/Chat': ['read'] } })],
  });
  grpc.addService({ chat: EchoClient.service.chat }, { chat: (call) => call.on('data', (item) => call.write(item)) });
  const port = await promisify(grpc.bindAsync.bind(grpc))('127.0.0.1:0', service.grpcServerCredentials(allowAny()));
  const client = new EchoClient(`127.0.0.1:${port}`, ...caller.grpcCredentials(serverId));
  onTestFinished(() => void (client.close(), grpc.forceShutdown()));
  const chat = client.chat();
  const ended = once(chat, 'error');
  const echo = async (text) => (chat.write(text), (await once(chat, 'data'))[0]);
  expect(await echo('before')).toBe('before');
  await allow('read');
  await becomes(() => plain(url), 'read');
  expect(await echo('after')).toBe('after');
  await issuer.delete('AccessPolicy', server);
  expect((await ended)[0].metadata.get('keybound-reason')).toEqual(['withdrawn']);
});

test('a scope that is added reaches the caller that gets it, and costs no other caller a token; its removal costs none', async () => {
  const { caller, client, server, serverId, url } = await setUp();
  const neighbour = client.replace('client', 'neighbour');
  const policy = (scopes) => accessPolicy(server, { [client]: scopes, [neighbour]: ['read'] });
  await issuer.apply(workloadIdentity(neighbour), policy(['read', 'write']));
  const other = await joinAs(issuer, neighbour);
  expect([await ask(caller, serverId, url), await ask(other, serverId, url)]).toEqual(['read write', 'read']);
  await issuer.apply(policy(['read', 'write', 'refund']));
  await becomes(() => ask(caller, serverId, `${url}/refund`), 'read refund write');
  expect(await ask(other, serverId, url)).toBe('read');
  await issuer.apply(policy(['read']));
  await becomes(() => ask(caller, serverId, url), 'read');
  // One of the caller's was for the scene's plain client.
  await eventually(() => expect([issuedTo(issuer, caller.id), issuedTo(issuer, other.id)]).toEqual([3, 1]));
});

test.each([
  ['AccessPolicy', 'server', 'invalid_target'],
  ['WorkloadIdentity', 'client', 'unknown_identity'],
])('deleting the %s refuses old tokens, and applying it again brings them back', async (kind, side, reason) => {
  const scene = await setUp();
  const { caller, serverId, url, plain, allow } = scene;
  expect(await ask(caller, serverId, url)).toBe('read write');
  await issuer.delete(kind, scene[side]);
  await becomes(() => plain(url), 'refused withdrawn');
  await becomes(() => ask(caller, serverId, url), expect.stringContaining(`refused ${reason}`));
  await issuer.apply(workloadIdentity(scene.client));
  await allow('read', 'write');
  await becomes(async () => [await plain(url), await ask(caller, serverId, url)], ['read write', 'read write']);
});

test('introspection and exchange go by the same changes, and the holder can still revoke', async () => {
  const { allow, server, credential, token } = await setUp();
  const service = await issuer.mint(server);
  const introspect = async () => (await oauth(issuer, 'introspect', service.credential, { token })).body;
  await allow('read');
  await becomes(introspect, expect.objectContaining({ active: true, scope: 'read' }));
  await issuer.delete('AccessPolicy', server);
  await becomes(introspect, { active: false });
  expect((await exchange(issuer, service, token, issuer.id(server))).error_description).toContain(
    'withdrawn by policy',
  );
  await oauth(issuer, 'revoke', credential, { token });
  await eventually(() => expect(issuer.process.stdout).toContain(`"resource":"Revocation/`));
});

test.each([
  ['the last hop', (chain) => issuer.delete('AccessPolicy', chain[3].name)],
  ['the first hop', (chain) => issuer.delete('AccessPolicy', chain[1].name)],
  ['its subject', (chain) => issuer.delete('WorkloadIdentity', chain[0].name)],
  ['an earlier actor', (chain) => issuer.delete('WorkloadIdentity', chain[1].name)],
])('a delegated token ends with %s', async (_name, change) => {
  const chain = await newChain(issuer, 4);
  const call = await holding(chain[2].credential, (await tokensAlong(issuer, chain)).at(-1));
  const url = await serveScopes(await joinAs(issuer, chain[3].name));
  expect(await call(url)).toBe('read write');
  await change(chain);
  await becomes(() => call(url), 'refused withdrawn');
});

test('a token for an alias ends with it, at a verifier that knows only the alias', async () => {
  const { service, server, credential } = await setUp();
  const audience = 'https://aliased.example.org';
  await issuer.apply(alias('aliased', audience, { name: server }));
  const verifier = await createVerifier({
    audience,
    issuer: issuer.address,
    trustBundle: issuer.trustBundle,
    onError() {},
  });
  onTestFinished(() => verifier.close());
  const url = await serveScopes(service, verifier);
  const { body } = await oauth(issuer, 'token', credential, { grant_type: 'client_credentials', resource: audience });
  const call = await holding(credential, body.access_token);
  expect(await call(url)).toBe('read write');
  await issuer.delete('AudienceAlias', 'aliased');
  await becomes(() => call(url), 'refused withdrawn');
});

test('the feed names nothing, a restart forgets nothing, and at-expiry gives the old behaviour', async () => {
  const own = await TestIssuer.start();
  onTestFinished(() => own.stop());
  const { allow, client, server, url, plain } = await setUp(own);
  await allow('read');
  await own.delete('WorkloadIdentity', server);
  await own.restart('SIGKILL');
  const first = await own.as(undefined, async (channel) => {
    for await (const message of channel.stream(TrustServiceService.watchTrust, {}, new AbortController().signal))
      return message;
  });
  expect(first.policy.entries).toHaveLength(2);
  const bytes = Buffer.from(WatchTrustResponse.encode(first).finish()).toString('latin1');
  for (const name of [...client.split('/'), 'server', 'read', 'write']) expect(bytes).not.toContain(name);
  await becomes(() => plain(url), 'read');

  await own.stop();
  await own.start(['--policy-changes', 'at-expiry']);
  await becomes(() => plain(url), 'read write');
}, 90_000);
