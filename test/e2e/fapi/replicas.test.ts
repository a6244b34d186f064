import { eventually, TestPostgres } from '@keybound/testing';
import { TestBrowser } from '@keybound/testing/login';
import { afterAll, expect, test } from 'vitest';
import { assertion, dpopKey, NO_LIMIT, RawClient, refused, startLoginIssuer, upstream } from './login-scene.js';

const postgres = await TestPostgres.start();
afterAll(() => postgres.stop());
const options = postgres.replica(await postgres.createDatabase(), [
  ...NO_LIMIT,
  '--login-url',
  'https://localhost:8444',
]);
// Together, so that they race for the cookie key as well.
const replicas = await Promise.all([startLoginIssuer(options), startLoginIssuer(options)]);
const [one, other] = replicas.map((replica) => new RawClient(replica));

const atBoth = async (send) =>
  (await Promise.all([one, other, one, other].map(send))).map(({ status }) => status).sort();

async function codeByTurns() {
  return (await new TestBrowser(replicas, upstream).authorize(await one.pushedUrl())).searchParams.get('code');
}

test('each step of a sign-in can go to another replica', async () => {
  const { body } = await other.redeem(await codeByTurns());
  expect(await one.refresh(body)).toMatchObject({ status: 200 });
  await one.post('/oauth/revoke', { token: body.refresh_token });
  expect(await other.refresh(body)).toMatchObject(refused('invalid_grant'));
});

test('one code raced at two replicas is redeemed once, and its grant ends', async () => {
  for (let round = 0; round < 5; round++) {
    const code = await codeByTurns();
    const answers = await Promise.all([one, other].map((client) => client.redeem(code)));
    expect(answers.map(({ status }) => status).sort()).toEqual([200, 400]);
    const { body: won } = answers.find(({ status }) => status === 200);
    for (const client of [one, other]) {
      expect(await client.refresh(won)).toMatchObject(refused('invalid_grant'));
      const introspect = () => client.post('/oauth/introspect', { token: won.access_token });
      await eventually(async () => expect((await introspect()).body).toEqual({ active: false }));
    }
  }
});

test('a refresh token serves at two replicas at once, and a refresh that crosses its revocation gains nothing', async () => {
  const tokens = await one.tokens();
  expect(await atBoth((client) => client.refresh(tokens))).toEqual([200, 200, 200, 200]);
  const [{ body }] = await Promise.all([
    one.refresh(tokens),
    other.post('/oauth/revoke', { token: tokens.refresh_token }),
  ]);
  const token = body.access_token ?? tokens.access_token;
  expect((await other.post('/oauth/introspect', { token })).body).toEqual({ active: false });
  expect(await one.refresh(tokens)).toMatchObject(refused('invalid_grant'));
});

test('an assertion or a proof raced at two replicas is accepted once', async () => {
  const tokens = await one.tokens();
  for (let round = 0; round < 5; round++) {
    const client_assertion = await assertion(replicas[0].url);
    expect(
      (await atBoth((client) => client.push({ client_assertion }))).filter((status) => status === 201),
    ).toHaveLength(1);
    const dpop = await dpopKey.proof('POST', 'https://localhost:8444/oauth/token');
    expect(await atBoth((client) => client.refresh(tokens, {}, { dpop }))).toEqual([200, 400, 400, 400]);
  }
});
