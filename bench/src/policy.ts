import { setTimeout } from 'node:timers/promises';
import { writeSvidDirectory } from '@keybound/pki';
import { loadIdentity } from '@keybound/sdk';
import { accessPolicy, scratchFolder, TestIssuer, workloadId, workloadIdentity } from '@keybound/testing';
import type { Verifier } from '@keybound/verify';
import { serverSideOf } from './connection.js';
import { connectVerifiers, VERIFIERS, watchFor } from './fleet.js';
import { pin } from './processes.js';
import { count, milliseconds, percentile, type Row } from './report.js';

const [CALLER, SERVICE] = ['shop/checkout', 'billing/payments'];
const ROUNDS = 20;
const RETRY_MS = 20;
const MOST_TRIES = 500;

/**
 * The time from sending an apply to each verifier's refusal, and to its first success with whatever token the SDK then
 * gives. The issuer has one core. The verifiers and the caller share this process and the other core.
 */
export async function measure(): Promise<Row[]> {
  const issuer = await TestIssuer.start();
  const allow = (rules: Record<string, string[]>) => issuer.apply(accessPolicy(SERVICE, rules));
  await issuer.apply(workloadIdentity(CALLER), workloadIdentity(SERVICE));
  await allow({ [CALLER]: ['read'] });
  const [files, service, svidDir] = [await issuer.mint(CALLER), await issuer.mint(SERVICE), scratchFolder()];
  await writeSvidDirectory(svidDir, files);
  const socket = await serverSideOf(service.credential, files.credential, files.bundle);
  const caller = await loadIdentity({ issuer: issuer.address, svidDir });
  const request = async () => ({
    rawHeaders: ['Authorization', `Bearer ${await caller.token(workloadId(SERVICE))}`],
    socket,
  });
  const verifiers: Verifier[] = [];
  const times = new Map<string, number[]>();
  const record = (change: string, measured: number[]) =>
    times.get(change)?.push(...measured) ?? times.set(change, measured);

  // One verifier after another, as each try costs the one core that they share a signature check.
  const untilServed = async (change: string, rules: Record<string, string[]>, scope: string) => {
    const start = performance.now();
    await allow(rules);
    for (const verifier of verifiers) {
      const isServed = () =>
        request()
          .then((sent) => verifier.verify(sent, { scopes: [scope] }))
          .then(
            () => true,
            () => false,
          );
      for (let tries = 1; !(await isServed()); tries++) {
        if (tries === MOST_TRIES) throw new Error(`${change}: a verifier went on refusing`);
        await setTimeout(RETRY_MS);
      }
      record(change, [performance.now() - start]);
    }
  };
  const untilRefused = async (change: string, rules: Record<string, string[]>, scope: string) => {
    const [sent, code] = [await request(), CALLER in rules ? 'insufficient_scope' : 'withdrawn'] as const;
    const watches = await Promise.all(verifiers.map((verifier) => watchFor(verifier, sent, code, [scope])));
    const start = performance.now();
    await allow(rules);
    record(change, await Promise.all(watches.map(async ({ refusedAt }) => (await refusedAt) - start)));
  };

  try {
    await connectVerifiers(verifiers, issuer, workloadId(SERVICE));
    pin(issuer.process.pid, 0);
    pin(process.pid, 1);
    for (let round = 0; round < ROUNDS; round++) {
      const scope = `scope${String(round)}`;
      await untilServed('a scope is added', { [CALLER]: ['read', scope] }, scope);
      await untilRefused('a scope is removed', { [CALLER]: ['read'] }, scope);
      await untilRefused('a rule is removed', {}, 'read');
      await untilServed('the rule is put back', { [CALLER]: ['read'] }, 'read');
    }
    return Array.from(times, ([change, measured]) => ({
      change,
      verifiers: count(VERIFIERS),
      applies: count(ROUNDS),
      p50: milliseconds(percentile(measured, 0.5)),
      p99: milliseconds(percentile(measured, 0.99)),
      slowest: milliseconds(percentile(measured, 1)),
    }));
  } finally {
    for (const verifier of verifiers) verifier.close();
    caller.close();
    await issuer.stop();
  }
}
