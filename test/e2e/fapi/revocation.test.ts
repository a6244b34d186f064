import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { TokenServiceService } from '@keybound/protocol';
import {
  accessPolicy,
  eventually,
  keybound,
  scratchFolder,
  TestIssuer,
  TestPostgres,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import { TestBrowser } from '@keybound/testing/login';
import { decodeJwt } from 'jose';
import { afterAll, expect, test } from 'vitest';
import {
  CLIENTS,
  INVOICES,
  invoicesPolicy,
  NO_LIMIT,
  RawClient,
  refused,
  startLoginIssuer,
  upstream,
} from './login-scene.js';
import { denied, SERVED, startApi } from './user-api.js';

const postgres = await TestPostgres.start();
afterAll(() => postgres.stop());
const options = postgres.replica(await postgres.createDatabase(), NO_LIMIT);
const issuer = await startLoginIssuer(options);
// Administrators and the verifier use a replica that has no login.
const replica = await TestIssuer.start(options);
const api = await startApi(replica);
const spa = new RawClient(issuer, 'spa');

const cli = (...args) => keybound([...args, '--data-dir', replica.dataDir]);
const json = async (...args) => JSON.parse((await cli(...args, '--json')).stdout);
const signIn = (user) => spa.tokens({}, { user });
const grantOf = ({ access_token }) => decodeJwt(access_token).grant_id;

async function expectEnded(tokens) {
  expect(await spa.refresh(tokens)).toMatchObject(refused('invalid_grant'));
  await eventually(async () => expect(await api.withProof(tokens.access_token)).toMatchObject(denied('revoked')));
}

async function expectWorking(tokens) {
  await eventually(async () => expect(await api.withProof(tokens.access_token)).toMatchObject(SERVED));
  expect(await spa.refresh(tokens)).toMatchObject(SERVED);
}

test("an administrator finds a lost device's grant and revokes it, and the user's other device goes on", async () => {
  const [lost, kept] = [await signIn('ann'), await signIn('ann')];
  const user = upstream.subject('ann');
  const { grants } = await json('grants', '--user', user);
  expect(grants).toHaveLength(2);
  expect(grants.find(({ id }) => id === grantOf(lost))).toMatchObject({
    user,
    client: 'spa',
    services: [{ audience: INVOICES, scopes: ['invoices.read'] }],
  });
  await expectWorking(lost);
  const { name, warnings } = await json('revoke', '--grant', grantOf(lost));
  expect(warnings).toEqual([]);
  await expectEnded(lost);
  await expectWorking(kept);
  await replica.delete('Revocation', name);
  expect(await spa.refresh(lost)).toMatchObject(refused('invalid_grant', 'sign the user in again'));
  const { stdout } = await cli('grants', '--client', 'spa');
  expect(stdout).toContain(grantOf(kept));
  expect(stdout).not.toContain(grantOf(lost));
});

test('revoking a user ends every token, code and open consent page for good, and the user can then sign in again', async () => {
  const [phone, bystander] = [await signIn('bob'), await signIn('cat')];
  const browser = new TestBrowser(issuer, upstream);
  const consentPage = await browser.signIn(await spa.pushedUrl(), 'bob');
  const code = await spa.code({}, { user: 'bob' });
  const { stderr } = await cli('revoke', '--user', upstream.subject('bob'));
  await expectEnded(phone);
  await expectWorking(bystander);
  await eventually(() => expect(signIn('bob')).rejects.toThrow('access_denied'));

  const [, advice] = /^to let the user sign in again: keybound (.*)$/m.exec(stderr.replace(/^keybound: /, ''));
  expect(await cli(...advice.split(' '))).toMatchObject({ status: 0 });
  await expectWorking(await eventually(() => signIn('bob')));
  await expectEnded(phone);
  expect(await spa.redeem(code)).toMatchObject(refused('invalid_grant'));
  expect(consentPage.status).toBe(200);
  expect(await browser.submit(consentPage, { decision: 'allow' })).toMatchObject({
    status: 400,
    body: expect.stringContaining('has expired'),
  });
});

test.each(['user', 'grant'])('a Revocation resource for a %s does the same', async (field) => {
  const tokens = await signIn(`by-${field}`);
  const spec = { [field]: field === 'user' ? upstream.subject('by-user') : grantOf(tokens) };
  await replica.apply({ apiVersion: 'keybound.dev/v1alpha1', kind: 'Revocation', metadata: { name: field }, spec });
  await expectEnded(tokens);
});

test('a client that revokes its refresh token ends its grant at verifiers', async () => {
  const tokens = await signIn('dan');
  await expectWorking(tokens);
  expect(await spa.post('/oauth/revoke', { token: tokens.refresh_token })).toMatchObject(SERVED);
  await expectEnded(tokens);
});

test('a code that is redeemed twice ends the tokens that it gave', async () => {
  const code = await spa.code();
  const { body: tokens } = await spa.redeem(code);
  expect(await spa.redeem(code)).toMatchObject(refused('invalid_grant'));
  await expectEnded(tokens);
});

test('so does a code that is redeemed twice at once', async () => {
  for (let round = 0; round < 4; round++) {
    const code = await spa.code();
    const answers = await Promise.all([spa.redeem(code), spa.redeem(code)]);
    await expectEnded(answers.find(({ status }) => status === 200).body);
  }
});

test("a service exchanges a user's token, and what it got ends with the user's grant", async () => {
  const GATEWAY = workloadId('edge/gateway');
  const { spec, ...policy } = invoicesPolicy();
  const rule = { from: GATEWAY, onBehalfOf: [upstream.subject('eve')], scopes: ['invoices.read'] };
  await issuer.apply(
    workloadIdentity('edge/gateway'),
    accessPolicy('edge/gateway', {}, { allow: [{ client: 'spa', scopes: ['pages'] }] }),
    { ...policy, spec: { ...spec, allow: [...spec.allow, rule] } },
  );
  const { credential } = await issuer.mint('edge/gateway');
  const atGateway = (user) => spa.tokens({ resource: GATEWAY, scope: 'pages' }, { user });
  const exchange = ({ access_token: subjectToken }) =>
    issuer.as(credential, (channel) =>
      channel.call(TokenServiceService.exchangeToken, { audience: INVOICES, scopes: [], subjectToken }),
    );
  await expect(exchange(await atGateway('fay'))).rejects.toMatchObject({ code: 'invalid_target' });
  const tokens = await atGateway('eve');
  const headers = { authorization: `Bearer ${(await exchange(tokens)).accessToken}` };
  expect(await api.send({ credential, headers })).toMatchObject({
    body: { subject: upstream.subject('eve'), actors: [GATEWAY] },
  });
  await cli('revoke', '--grant', grantOf(tokens));
  await eventually(async () => expect(await api.send({ credential, headers })).toMatchObject(denied('revoked')));
  await eventually(() => expect(exchange(tokens)).rejects.toMatchObject({ code: 'invalid_subject_token' }));
});

test('revoke warns of a user or a grant that it does not know, and refuses a malformed one', async () => {
  expect(await cli('revoke', '--grant', '-unknown')).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('no grant with'),
  });
  expect(await json('revoke', '--user', upstream.subject('nobody'))).toMatchObject({
    warnings: [expect.stringContaining('has no grant')],
  });
  expect(await cli('revoke', '--user', 'ann')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('<issuer URL>#<subject>'),
  });
});

test('apply, explain, get and inspect know clients and users', async () => {
  const [ANN, file] = [upstream.subject('ann'), join(scratchFolder(), 'input')];
  const allow = [{ client: 'spa', onBehalfOf: [ANN], scopes: ['read'] }, { client: 'typo' }];
  writeFileSync(file, JSON.stringify(accessPolicy('shop/checkout', {}, { allow })));
  expect((await cli('apply', '-f', file)).stderr).toContain('there is no OAuthClient typo');
  const explain = (user) =>
    cli('explain', '--client', 'spa', '--to', workloadId('shop/checkout'), '--on-behalf-of', user);
  expect(await explain(ANN)).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('spec.allow[0]: spa gets read'),
  });
  expect(await explain(`${ANN}e`)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('add "client: spa" with'),
  });
  expect((await cli('get', 'oauthclients')).stdout).toMatch(/^bank +bank +fapi2 +certificate$/m);
  const tokens = await signIn('gus');
  writeFileSync(file, tokens.access_token);
  expect((await keybound(['inspect', file])).stdout).toMatch(
    new RegExp(`Client +spa\\n.*Grant +${grantOf(tokens)}`, 's'),
  );
});

test("a user's token follows its client's rule, and ends with the client", async () => {
  const { access_token: token } = await signIn('gus');
  const becomes = (expected) => eventually(async () => expect(await api.withProof(token)).toMatchObject(expected));
  await replica.apply(invoicesPolicy({ scopes: ['invoices.pay'] }));
  await becomes(denied('insufficient_scope', 403));
  await replica.apply(invoicesPolicy({ onBehalfOf: [upstream.subject('ann')] }));
  await becomes(denied('withdrawn'));
  await replica.apply(invoicesPolicy({ onBehalfOf: [upstream.subject('gus')] }));
  await becomes(SERVED);
  await replica.delete('OAuthClient', 'spa');
  await becomes(denied('withdrawn'));
  await replica.apply(CLIENTS.spa, invoicesPolicy());
  await becomes(SERVED);
});
