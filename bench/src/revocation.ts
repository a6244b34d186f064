import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { RevocationServiceService } from '@keybound/protocol';
import { accessPolicy, TestIssuer, workloadId, workloadIdentity } from '@keybound/testing';
import type { Verifier } from '@keybound/verify';
import { decodeJwt } from 'jose';
import { serverSideOf } from './connection.js';
import { connectVerifiers, VERIFIERS, watchFor } from './fleet.js';
import { pin, residentMegabytes } from './processes.js';
import { count, milliseconds, percentile, type Row } from './report.js';

const [CALLER, SERVICE] = ['shop/checkout', 'billing/payments'];
const ROUNDS = 20;
const ENTRIES = 1000;

/**
 * The time from sending a revocation to each verifier's refusal of a token that it had cached. The issuer has one core.
 * The verifiers, each with its own connection, share this process and the other, so each also waits for the rest.
 */
export async function measure(): Promise<Row[]> {
  const issuer = await TestIssuer.start();
  const verifiers: Verifier[] = [];
  try {
    const entries = Array.from({ length: ENTRIES }, (_, index) => ({
      apiVersion: 'keybound.dev/v1alpha1',
      kind: 'Revocation',
      metadata: { name: `earlier-${index}` },
      spec: { jti: randomUUID() },
    }));
    await issuer.apply(workloadIdentity(CALLER), workloadIdentity(SERVICE), accessPolicy(SERVICE, { [CALLER]: [] }));
    await issuer.apply(...entries);
    const [{ credential, bundle }, service] = [await issuer.mint(CALLER), await issuer.mint(SERVICE)];
    const socket = await serverSideOf(service.credential, credential, bundle);
    await connectVerifiers(verifiers, issuer, workloadId(SERVICE));
    pin(issuer.process.pid, 0);
    pin(process.pid, 1);

    const times: number[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      const token = await issuer.token(credential, SERVICE);
      const request = { rawHeaders: ['Authorization', `Bearer ${token}`], socket };
      const watches = await Promise.all(verifiers.map((verifier) => watchFor(verifier, request, 'revoked')));
      await setTimeout(200);
      const start = performance.now();
      const target = { $case: 'jti', value: decodeJwt(token).jti ?? '' } as const;
      await issuer.admin.call(RevocationServiceService.revoke, { target });
      for (const { refusedAt } of watches) times.push((await refusedAt) - start);
    }
    return [
      {
        verifiers: count(VERIFIERS),
        'earlier entries': count(ENTRIES),
        revocations: count(ROUNDS),
        p50: milliseconds(percentile(times, 0.5)),
        p99: milliseconds(percentile(times, 0.99)),
        slowest: milliseconds(percentile(times, 1)),
        "issuer's memory": `${count(residentMegabytes(issuer.process.pid))} MB`,
      },
    ];
  } finally {
    for (const verifier of verifiers) verifier.close();
    await issuer.stop();
  }
}
