import { setTimeout } from 'node:timers/promises';
import { eventually } from '@keybound/testing';
import { expect, test } from 'vitest';
import { cluster, issuer, operator } from './shared-mesh.js';

test('when idle, with faulty resources about, the operator is ready and writes nothing but its Lease', async () => {
  const { ops } = await operator.logged('operator started');
  const writes = async () => {
    const lines = (await cluster.kubectl(['get', '--raw', '/metrics'])).stdout.split('\n');
    const ours =
      /^apiserver_request_total.*resource="(secrets|configmaps|events|(cluster)?workloadidentities|accesspolicies|clustertrustbundles)".*verb="(POST|PUT|PATCH|DELETE)"/;
    return [lines.filter((line) => ours.test(line)), issuer.process.logs.length];
  };
  await eventually(async () => {
    const before = await writes();
    // Two comparisons with the issuer.
    await setTimeout(4500);
    expect(before[0]).not.toEqual([]);
    expect(await writes()).toEqual(before);
  }, 10_000);
  expect((await fetch(`http://${ops}/readyz`)).status).toBe(200);
  expect(await (await fetch(`http://${ops}/metrics`)).text()).toMatch(/keybound_operator_leader 1\n/);
  expect(operator.stdout + operator.stderr).not.toMatch(/PRIVATE KEY|LS0tLS1CRUdJTi|eyJ/);
});
