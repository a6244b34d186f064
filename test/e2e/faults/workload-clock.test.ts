// Workloads and agents whose wall clock is wrong, by libfaketime.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readSvidDirectory } from '@keybound/pki';
import { loadIdentity } from '@keybound/sdk';
import {
  accessPolicy,
  eventually,
  KEYBOUND_BIN,
  scratchFolder,
  TestIssuer,
  TestProcess,
  workloadId,
  workloadIdentity,
  WrongClock,
} from '@keybound/testing';
import { HOUR, MINUTE, SECOND } from '@keybound/timing';
import { afterAll, test } from 'vitest';

const PATIENCE_MS = 2 * MINUTE;
const [HOURLY, BRIEF, USUAL, HASTY] = ['shop/hourly', 'shop/brief', 'billing/usual', 'billing/hasty'];

async function startIssuer(clock) {
  const started = await TestIssuer.start({ env: clock.env });
  await started.apply(
    ...[HOURLY, USUAL, HASTY].map((name) => workloadIdentity(name)),
    workloadIdentity(BRIEF, { ttl: '10m' }),
    accessPolicy(USUAL, { [HOURLY]: [] }),
    accessPolicy(HASTY, { [HOURLY]: [] }, { tokenTtl: '60s' }),
  );
  return started;
}

// It starts in the past, so that a workload which is behind accepts the issuer's own certificate, as of any that has run a while.
const issuerClock = new WrongClock(-45 * SECOND);
const issuer = await startIssuer(issuerClock);
issuerClock.set(0);
afterAll(() => issuer.stop());

async function startWorkload(name, clock, { by = issuer, ...options } = {}) {
  const all = { issuer: by.address, trustBundle: by.trustBundle, joinToken: await by.joinToken(name), ...options };
  const program = [join(import.meta.dirname, 'clock-workload.js'), JSON.stringify(all)];
  const child = new TestProcess(process.execPath, program, { env: clock.env });
  const { url, control } = await child.logged('up', PATIENCE_MS);
  const ask = async (query) => (await fetch(`${control}?${new URLSearchParams(query)}`)).json();
  return {
    child,
    url,
    audience: workloadId(name),
    state: () => ask({}),
    call: ({ url, audience }) => ask({ url, audience }),
  };
}

function agentScene() {
  const [token, stateDir, out] = ['token', 'state', 'out'].map((name) => join(scratchFolder(), name));
  const flags = ['--issuer', issuer.address, '--trust-bundle', issuer.trustBundle, '--join-token-file', token];
  const program = [KEYBOUND_BIN, 'agent', ...flags, '--state-dir', stateDir, '--out', out];
  const start = (clock = new WrongClock()) => new TestProcess(process.execPath, program, { env: clock.env });
  return { token, out, start, saved: () => readFileSync(join(stateDir, 'credentialbundle.pem'), 'utf8') };
}

const says = (child, pattern) =>
  eventually(() => {
    if (!pattern.test(child.stdout)) throw new Error(`it has not said ${pattern}:\n${child.stdout}${child.stderr}`);
  }, PATIENCE_MS);

test.concurrent(
  'a workload that joins 90 seconds behind waits for its certificate, and names the skew',
  async ({ expect }) => {
    // The wait is longer than this, and does not count against it.
    const { child, state } = await startWorkload(HOURLY, new WrongClock(-90 * SECOND), { startTimeoutMs: 25 * SECOND });
    expect(child.stderr).toMatch(/clock is 1m\d+s behind the issuer's/);
    expect(await state()).toEqual({ ready: true });
  },
);

test.concurrent.for([2 * HOUR, -2 * HOUR])(
  'a workload whose clock was %d ms off renews and calls again',
  async (offsetMs, { expect }) => {
    const clock = new WrongClock();
    const [caller, service] = await Promise.all([startWorkload(HOURLY, clock), startWorkload(USUAL, new WrongClock())]);
    expect(await caller.call(service)).toMatchObject({ status: 200 });
    clock.set(offsetMs);
    await says(
      caller.child,
      offsetMs > 0 ? /clock is [12]h\w* ahead of the issuer's/ : /clock is [12]h\w* behind the issuer's/,
    );
    expect(await caller.state()).toEqual({ ready: false });
    clock.set(0);
    await caller.child.logged('rotated', PATIENCE_MS);
    expect(await caller.call(service)).toMatchObject({ ready: true, status: 200 });
  },
);

test.concurrent(
  'a certificate from an issuer that was ahead is never used, and renewal goes on',
  async ({ expect }) => {
    const [theirs, ours] = [new WrongClock(), new WrongClock()];
    const by = await startIssuer(theirs);
    const { child, state } = await startWorkload(BRIEF, ours, { by });
    theirs.set(8 * MINUTE);
    // Past half of the certificate's life, and two minutes behind the issuer.
    ours.set(6 * MINUTE);
    await says(child, /"clock_skew".* behind the issuer's/);
    ours.set(0);
    theirs.set(0);
    expect(await state()).toEqual({ ready: true });
    expect((await child.logged('rotated', PATIENCE_MS)).notBefore).toBeLessThan(Date.now());
    await by.stop();
  },
);

test.concurrent(
  'an agent that restarts ahead keeps its state, and leaves a new join token unspent',
  async ({ expect }) => {
    const { token, start, saved } = agentScene();
    writeFileSync(token, await issuer.joinToken(BRIEF));
    const first = start();
    await first.logged('agent ready', PATIENCE_MS);
    await first.stop();
    const [before, joinToken] = [saved(), await issuer.joinToken(BRIEF)];
    writeFileSync(token, joinToken);

    const clock = new WrongClock(2 * HOUR);
    const second = start(clock);
    await says(second, /compare this machine's clock/);
    // Now the issuer's certificate looks valid, and the agent's own still expired.
    clock.set(20 * MINUTE);
    await says(second, /ahead of the issuer's/);
    expect(saved()).toBe(before);
    clock.set(0);
    await second.logged('agent ready', PATIENCE_MS);
    (await loadIdentity({ issuer: issuer.address, trustBundle: issuer.trustBundle, joinToken })).close();
  },
);

test.concurrent('an agent that joins ahead saves its certificate, and restarts from it', async ({ expect }) => {
  const { token, out, start } = agentScene();
  writeFileSync(token, await issuer.joinToken(BRIEF));
  const ahead = start(new WrongClock(20 * MINUTE));
  await says(ahead, /ahead of the issuer's/);
  await ahead.stop('SIGKILL');
  await start().logged('agent ready', PATIENCE_MS);
  expect((await readSvidDirectory(out)).credential.svid.notAfter).toBeGreaterThan(Date.now());
});

// Time passes here by moving the caller's clock and the service's together.
test.concurrent("a service may be ahead by a quarter of a token's life, up to a minute", async ({ expect }) => {
  const [ours, theirs] = [new WrongClock(), new WrongClock(45 * SECOND)];
  const [caller, usual, hasty] = await Promise.all([
    startWorkload(HOURLY, ours),
    startWorkload(USUAL, theirs),
    startWorkload(HASTY, theirs),
  ]);
  const pass = (seconds) => {
    ours.set(seconds * SECOND);
    theirs.set((seconds + 45) * SECOND);
  };
  const first = await caller.call(usual);
  expect(first.status).toBe(200);
  // A token of 60 seconds allows 15.
  theirs.set(15 * SECOND);
  expect(await caller.call(hasty)).toMatchObject({ status: 200 });
  pass(16);
  expect(await caller.call(hasty)).toMatchObject({ status: 401, body: expect.stringContaining('expired') });
  // The service would refuse this five-minute token from 255 seconds on. The caller has replaced it before.
  pass(241);
  const second = await caller.call(usual);
  expect(second.status).toBe(200);
  expect(second.body).not.toBe(first.body);
});
