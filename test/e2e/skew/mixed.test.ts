// Workloads of both versions under an issuer of either, with the command line and the agent of the other.
import { BoundTokenServiceService } from '@keybound/protocol/workload-api';
import { accessPolicy, eventually, httpsRequest, workloadId } from '@keybound/testing';
import { decodeJwt } from 'jose';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { clientOf } from '../../integration/agent/client.js';
import { cli, Mesh, PATIENCE_MS } from './mesh.js';
import { current, released, VERSIONS } from './versions.js';

describe.each([
  { server: current, tools: released },
  { server: released, tools: current },
])('under the $server.name issuer, with the $tools.name command line and agent', ({ server, tools }) => {
  let issuer;
  let mesh: Mesh;

  beforeAll(async () => {
    issuer = await server.testing.TestIssuer.start({ args: ['--refresh-hint', '1s'] });
    mesh = new Mesh(issuer);
    await mesh.start(tools, '20s');
  });

  afterAll(async () => {
    await mesh.close();
    await issuer.stop();
  });

  /** Waits until every workload has renewed under a root that is not among `before`. */
  async function expectRenewalUnderNewRoot(before): Promise<void> {
    await eventually(async () => {
      const [root] = (await issuer.roots()).filter(({ raw }) => !before.some((old) => old.raw.equals(raw)));
      for (const { svid } of mesh.identities) expect(svid.chain.at(-1).verify(root.publicKey)).toBe(true);
    }, PATIENCE_MS);
  }

  test('every caller is served by every service', () => mesh.expectServed());

  test('the agent gives out bound tokens', async () => {
    const audience = workloadId('billing/current');
    const agent = clientOf({ endpoint: mesh.agentEndpoint });
    const answer = await agent.call(BoundTokenServiceService.fetchToken, {
      audience,
      scopes: [],
      certificateThumbprint: '',
    });
    expect(decodeJwt(answer.accessToken)).toMatchObject({
      sub: workloadId('shop/agent'),
      aud: audience,
      scope: 'payments.charge',
      cnf: { 'x5t#S256': answer.certificateThumbprint },
    });
  });

  test('the command line reads the state', async () => {
    const commands = [['status'], ['ca', 'status'], ['get', 'all']];
    const [status, keys, resources] = await Promise.all(commands.map((args) => cli(tools, issuer, ...args)));
    expect(status).toContain('example.org');
    expect(keys).toContain((await issuer.roots())[0].serialNumber.toLowerCase().slice(0, 8));
    expect(resources).toContain('billing');
  });

  test('workloads renew through a root rotation', async () => {
    const before = await issuer.roots();
    await cli(tools, issuer, 'ca', 'rotate');
    await expectRenewalUnderNewRoot(before);
    await mesh.expectServed();
  });

  test('workloads recover from the replacement of every key', async () => {
    const before = await issuer.roots();
    await cli(tools, issuer, 'ca', 'rotate', '--compromised', '--wait', '0s');
    await expectRenewalUnderNewRoot(before);
    await mesh.expectServed();
  });

  test('each verifier refuses a revoked token', async () => {
    const { credential } = await issuer.mint('shop/agent');
    const calls = [];
    for (const { identity, url } of mesh.services) {
      const token = await issuer.token(credential, `billing/${identity.id.workload.serviceAccount}`);
      const options = { roots: await issuer.roots(), credential, headers: { authorization: `Bearer ${token}` } };
      calls.push({
        jti: decodeJwt(token).jti,
        send: () => httpsRequest(url, { ...options, checkServerIdentity: () => undefined }),
      });
    }
    for (const { jti, send } of calls) {
      expect((await send()).status).toBe(200);
      await cli(tools, issuer, 'revoke', '--jti', jti);
      await eventually(async () => expect((await send()).status).toBe(401));
    }
  });

  test('a token that is older than a change of policy is refused only where both issuer and verifier are current', async () => {
    const { credential } = await issuer.mint('shop/agent');
    const statuses = [];
    for (const { identity, url } of mesh.services) {
      const token = await issuer.token(credential, `billing/${identity.id.workload.serviceAccount}`);
      const options = { roots: await issuer.roots(), credential, headers: { authorization: `Bearer ${token}` } };
      statuses.push(async () => (await httpsRequest(url, { ...options, checkServerIdentity: () => undefined })).status);
    }
    const giveTo = (from) => issuer.apply(...VERSIONS.map(({ name }) => accessPolicy(`billing/${name}`, from)));
    const scopes = ['payments.charge'];
    await giveTo({ 'shop/released': scopes, 'shop/current': scopes });
    const expected = [200, server === current ? 401 : 200];
    await eventually(async () => expect(await Promise.all(statuses.map((status) => status()))).toEqual(expected));
    await mesh.expectServed(mesh.callers.filter(({ identity }) => `${identity.id}` !== workloadId('shop/agent')));
    await giveTo({ 'spiffe://example.org/ns/shop/*': scopes });
    await mesh.expectServed();
  });

  test('a banned caller learns of it and is refused, and the others are not', async () => {
    for (const [index, caller] of mesh.callers.entries()) {
      await cli(tools, issuer, 'revoke', '--id', `${caller.identity.id}`);
      await eventually(() => expect(caller.identity.ready).toBe(false));
      expect(await mesh.answersTo(caller)).not.toContainEqual(expect.stringMatching(/^served/));
      await mesh.expectServed(mesh.callers.slice(index + 1));
    }
  });
});
