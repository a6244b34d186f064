import { accessPolicy, eventually, workloadId, workloadIdentity } from '@keybound/testing';
import { HOUR } from '@keybound/timing';
import { decodeJwt } from 'jose';
import { describe, test } from 'vitest';
import { attest, credentialIn, named } from '../mesh-support.js';
import { change, cluster, held, issuer, mesh, secret } from './shared-mesh.js';

describe.concurrent('resources', () => {
  test('kubectl apply, wait, edit and delete each take effect at the issuer', async ({ expect }) => {
    const [identity, policy] = [workloadIdentity('a/checkout'), accessPolicy('a/payments', { 'a/checkout': ['read'] })];
    await cluster.createNamespaces('a');
    await cluster.apply(identity, policy);
    await cluster.kubectl([
      'wait',
      '--namespace=a',
      '--for=condition=Ready',
      '--timeout=60s',
      'wid/checkout',
      'apol/payments',
    ]);
    expect((await cluster.kubectl(['get', 'keybound', '--namespace=a'])).stdout).toMatch(
      /checkout +True +InForce +spiffe:\/\/example.org\/ns\/a\/sa\/checkout/,
    );
    const credential = await attest(issuer, await cluster.podToken('a/checkout'));
    expect(decodeJwt(await issuer.token(credential, 'a/payments')).scope).toBe('read');

    await change(policy, accessPolicy('a/payments', { 'a/checkout': ['write'] }).spec);
    await mesh.settled(policy);
    expect(decodeJwt(await issuer.token(credential, 'a/payments')).scope).toBe('write');

    // Another's finalizer must not keep a deleted policy in force.
    await cluster.request('PATCH', mesh.pathOf(policy), { metadata: { finalizers: ['example.org/hold'] } });
    await cluster.request('DELETE', mesh.pathOf(policy));
    await eventually(() =>
      expect(issuer.token(credential, 'a/payments')).rejects.toMatchObject({ code: 'invalid_target' }),
    );
    await cluster.request('DELETE', mesh.pathOf(identity));
    await eventually(async () => expect(await held('a')).toEqual([]));
  });

  test("status.observedGeneration is behind the resource's until the operator has seen it", async ({ expect }) => {
    const policy = accessPolicy('flux/payments', {});
    await cluster.createNamespaces('flux');
    await cluster.apply(policy);
    expect((await mesh.settled(policy)).status.observedGeneration).toBe(1);
    expect(await change(policy, { tokenTtl: '1m' })).toMatchObject({
      metadata: { generation: 2 },
      status: { observedGeneration: 1 },
    });
    expect((await mesh.settled(policy)).status.observedGeneration).toBe(2);
    const unseen = await cluster.request('POST', mesh.pathOf(named(policy, '')), named(policy, 'new'));
    expect(unseen.status).toEqual({ observedGeneration: -1 });
  });

  test('a rule that no caller can match is named in the condition of a policy that is still Ready', async ({
    expect,
  }) => {
    const policy = accessPolicy('typo/payments', { 'typo/cart': [], 'spiffe://cluster.local/ns/typo/sa/cart': [] });
    await mesh.create(policy);
    const { status } = await mesh.settled(policy, 'RuleMatchesNobody');
    expect(status.conditions[0]).toMatchObject({
      status: 'True',
      message: expect.stringMatching(/spec.allow\[1\].from.*does not know the trust domain cluster.local/),
    });
  });

  test.for([
    [workloadIdentity('default/x', { ttl: '4s' }), 'must be at least 5s'],
    [workloadIdentity('default/x', { ttl: '1 hour' }), 'such as 90s or 1h30m'],
    [workloadIdentity('default/x', { serviceAccountName: 'a/b' }), 'spec.serviceAccountName'],
    [workloadIdentity('default/x', { spiffeId: 'spiffe://example.org/keybound/issuer' }), /unknown field.*spiffeId/],
    [accessPolicy('default/x', { 'spiffe://example.org/ns/sh*': [] }), 'spec.allow[0].from'],
    [accessPolicy('default/x', { 'a/b': ['two words'] }), 'spec.allow[0].scopes[0]'],
  ])('the API server refuses %j', async ([resource, message], { expect }) => {
    await expect(cluster.apply(resource)).rejects.toThrow(message);
  });

  test('a policy that turns invalid in a way only Keybound can see stops granting', async ({ expect }) => {
    const policy = accessPolicy('b/payments', { 'b/checkout': [] });
    await mesh.create(policy);
    await mesh.settled(policy);
    await change(policy, { allow: [{ from: 'spiffe://example.org/ns/../x' }] });
    await mesh.settled(policy, 'Invalid');
    expect(await held('b')).toEqual([]);
  });

  test("no namespace gets another's DNS names or the issuer's, and kubectl describe says how to mend it", async ({
    expect,
  }) => {
    const dnsNames = ['app.c.svc', 'payments.billing.svc', 'keybound-issuer.keybound-system.svc'];
    const identity = workloadIdentity('c/app', { dnsNames, ttl: '30d', secretName: 'tls' });
    await mesh.create(identity);
    await mesh.settled(identity, 'OverLimit');
    for (const { svid } of [
      credentialIn(await secret('c/tls')),
      await attest(issuer, await cluster.podToken('c/app')),
    ]) {
      expect(svid.dnsNames).toEqual(['app.c.svc']);
      expect(svid.notAfter).toBeLessThanOrEqual(Date.now() + 24 * HOUR);
    }
    await eventually(async () =>
      expect((await cluster.kubectl(['describe', 'wid', 'app', '--namespace=c'])).stdout).toMatch(
        /Warning +OverLimit.*use <name>\.c\.svc/,
      ),
    );
  });

  test('of two identities for one service account the second waits, and takes over when the first goes', async ({
    expect,
  }) => {
    const [first, second] = [workloadIdentity('d/app'), named(workloadIdentity('d/app'), 'twin')];
    await mesh.create(first);
    await mesh.settled(first);
    await mesh.create(second);
    expect((await mesh.settled(second, 'Conflict')).status.conditions[0].message).toContain(
      'already has the WorkloadIdentity app',
    );
    await cluster.request('DELETE', mesh.pathOf(first));
    await mesh.settled(second);
  });

  test("the cluster and the CLI leave each other's resources alone", async ({ expect }) => {
    const fromCli = accessPolicy('e/cli', { 'e/a': ['cli'] });
    await issuer.apply(fromCli, workloadIdentity('e/vm'));
    const [rival, own] = [accessPolicy('e/cli', { 'e/a': ['cluster'] }), accessPolicy('e/own', {})];
    await mesh.create(rival, own);
    await mesh.settled(rival, 'Conflict');
    await mesh.settled(own);
    await expect(issuer.apply(accessPolicy('e/own', { 'e/a': [] }))).rejects.toThrow('change it with kubectl');
    await cluster.request('DELETE', mesh.pathOf(rival));
    // It comes back only through a full comparison, which must spare the CLI's resources.
    await issuer.delete('AccessPolicy', 'e/own');
    await eventually(async () => expect(await held('e')).toEqual([fromCli, own, workloadIdentity('e/vm')]));
  });

  test('an edit that is too large for the issuer ends the version before it', async ({ expect }) => {
    const policy = accessPolicy('large/payments', { 'large/dismissed': [] });
    await mesh.create(policy);
    await mesh.settled(policy);
    await change(policy, { allow: Array(100).fill({ from: workloadId(`large/${'x'.repeat(1000)}`) }) });
    expect((await mesh.settled(policy, 'IssuerRefused')).status.conditions[0].message).toMatch(
      /^Not in force.*size limit/,
    );
    expect(await held('large')).toEqual([]);
  });
});
