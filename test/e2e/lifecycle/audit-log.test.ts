// An issuer whose standard output is a named pipe, which these tests read, leave unread, or close.
import { execFileSync } from 'node:child_process';
import { closeSync, constants, openSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { createCsr, generateKeyPair } from '@keybound/pki';
import { IssuerChannel, RevocationServiceService, SvidServiceService } from '@keybound/protocol';
import { eventually, keybound, KEYBOUND_BIN, scratchFolder, TestProcess, workloadId } from '@keybound/testing';
import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { INVOICES, NO_LIMIT, RawClient, startLoginIssuer, upstream } from '../fapi/login-scene.js';

const CHECKOUT = workloadId('shop/checkout');
const pipe = join(scratchFolder(), 'log');
const csr = await createCsr((await generateKeyPair()).privateKey);
let issuer, server, credential, reader;
let log = '';

const openPipe = (access) => openSync(pipe, access | constants.O_NONBLOCK);
const probe = async (path) => (await fetch(`http://${issuer.opsAddress}${path}`)).status;
const revoke = (workload) =>
  issuer.admin.call(RevocationServiceService.revoke, { target: { $case: 'spiffeId', value: workloadId(workload) } });
const joinWith = (value) =>
  issuer.as(undefined, (channel) =>
    channel.call(SvidServiceService.mintSvid, {
      proof: { kind: { $case: 'joinToken', value } },
      order: { csr, spiffeId: '', ttlSeconds: 0 },
    }),
  );

function untilItWouldBlock(step) {
  try {
    while (step() > 0);
  } catch (error) {
    if (error.code !== 'EAGAIN') throw error;
  }
}

/** Empties the pipe, and returns every line so far. */
function readLog() {
  const buffer = Buffer.alloc(65_536);
  untilItWouldBlock(() => {
    const count = readSync(reader, buffer);
    log += buffer.toString('utf8', 0, count);
    return count;
  });
  return log
    .split('\n')
    .slice(0, -1)
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

/** Leaves the pipe as a reader that has stopped would: without room for one more byte. */
function fillPipe() {
  readLog();
  const writer = openPipe(constants.O_WRONLY);
  for (const size of [4096, 1]) untilItWouldBlock(() => writeSync(writer, '\n'.repeat(size)));
  closeSync(writer);
}

const recover = () => eventually(async () => expect(readLog() && (await probe('/readyz'))).toBe(200));

beforeAll(async () => {
  issuer = await startLoginIssuer();
  ({ credential } = await issuer.mint('shop/checkout'));
  await issuer.stop();
  execFileSync('mkfifo', [pipe]);
  reader = openPipe(constants.O_RDONLY);
  server = new TestProcess('sh', [
    ...['-c', 'exec "$@" > "$0"', pipe, process.execPath, KEYBOUND_BIN, 'issuer', ...upstream.args, ...NO_LIMIT],
    ...['--data-dir', issuer.dataDir, '--trust-domain', 'example.org', '--grpc-listen', issuer.address],
    ...[
      '--https-listen',
      issuer.httpsAddress,
      '--login-listen',
      issuer.loginAddress,
      '--ops-listen',
      issuer.opsAddress,
    ],
  ]);
  await eventually(() => expect(readLog().map(({ msg }) => msg)).toContain('issuer ready'), 120_000);
  issuer.admin = IssuerChannel.local(issuer.dataDir);
});

test('while the log is not read no credential leaves, and probes, status and revoking work', async () => {
  const client = new RawClient(issuer);
  const [joinToken, code, laterCode] = [
    await issuer.joinToken('shop/checkout'),
    await client.code(),
    await client.code(),
  ];
  const order = { csr, spiffeId: CHECKOUT, ttlSeconds: 0 };
  const form = { grant_type: 'client_credentials', client_id: CHECKOUT, resource: INVOICES };
  const askForEach = (userCode) =>
    Promise.all([
      ...[
        issuer.token(credential, 'billing/invoices'),
        issuer.as(credential, (channel) => channel.call(SvidServiceService.mintJwtSvid, { audiences: ['vault'] })),
        issuer.mint('shop/checkout'),
        issuer.admin.call(SvidServiceService.mintSvidBatch, { proof: undefined, orders: [order] }),
        issuer.joinToken('shop/checkout'),
        joinWith(joinToken),
      ].map((call) => call.catch((error) => error.code)),
      ...[issuer.https('/oauth/token', { credential, form }), client.redeem(userCode)].map(
        async (request) => (await request).status,
      ),
    ]);
  const refusals = [...Array(6).fill('unavailable'), 503, 503];

  fillPipe();
  const waiting = askForEach(code);
  expect(await probe('/healthz')).toBe(200);
  expect(await waiting).toEqual(refusals);
  expect(await askForEach(laterCode)).toEqual(refusals);
  expect([await probe('/healthz'), await probe('/readyz')]).toEqual([200, 503]);
  expect(await revoke('shop/thief')).toMatchObject({ created: true });
  expect(await keybound(['status', '--data-dir', issuer.dataDir])).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/is not ready\n +Problem +standard output has not been read/),
  });
  expect(server.stderr).toContain('cannot write the log');

  await recover();
  expect(readLog().map(({ document }) => document?.spec)).toContainEqual({ spiffeId: workloadId('shop/thief') });
  expect((await joinWith(joinToken)).svid.spiffeId).toBe(CHECKOUT);
  expect((await client.redeem(laterCode)).status).toBe(200);
});

test('a token whose line has to wait leaves once the line has been read', async () => {
  const issued = async () =>
    /^keybound_tokens_issued_total (\d+)/m.exec(await (await fetch(`http://${issuer.opsAddress}/metrics`)).text())[1];
  const before = await issued();
  fillPipe();
  let token;
  const asked = issuer.token(credential, 'billing/invoices').then((value) => (token = value));
  await eventually(async () => expect(await issued()).not.toBe(before));
  expect(token).toBeUndefined();
  readLog();
  const { jti } = decodeJwt(await asked);
  expect(readLog()).toContainEqual(expect.objectContaining({ msg: 'token issued', jti }));
});

test('a reader that has gone costs no join token, and issuing resumes with the next reader', async () => {
  const joinToken = await issuer.joinToken('shop/checkout');
  closeSync(reader);
  await expect(joinWith(joinToken)).rejects.toMatchObject({ code: 'unavailable' });
  await expect(issuer.token(credential, 'billing/invoices')).rejects.toThrow('cannot write its audit log');
  await eventually(() => expect(server.stderr).toContain('the reader of standard output has gone'));
  reader = openPipe(constants.O_RDONLY);
  await recover();
  expect((await joinWith(joinToken)).svid.spiffeId).toBe(CHECKOUT);
});

test('SIGTERM ends it though the log is not read, and a revocation that never got out is on standard error', async () => {
  fillPipe();
  await revoke('shop/burglar');
  issuer.admin.close();
  expect(await server.stop()).toMatchObject({ status: 0, stderr: expect.stringContaining(workloadId('shop/burglar')) });
});
