// Two replicas on PostgreSQL take edits in turn, while callers of every kind keep calling.
import { setTimeout } from 'node:timers/promises';
import {
  accessPolicy,
  eventually,
  httpsRequest,
  TestIssuer,
  TestPostgres,
  workloadId,
  workloadIdentity,
} from '@keybound/testing';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { ask, issuedTo, joinAs, serveScopes } from '../../integration/workload-scene.js';

const EDITS = 1000;
// Every so often the edits pause, until the services have come to do just what policy says.
const CHECK_EVERY = 50;
const SERVICES = ['billing/payments', 'billing/ledger'];
const [STEADY, SHIFTING] = [
  ['shop/cart', 'shop/web'],
  ['batch/job', 'batch/report'],
];
const SCOPES = ['write', 'refund', 'audit'];
const waysToName = (workload) => [workloadId(workload), `spiffe://example.org/ns/${workload.split('/')[0]}/*`];

// The steady callers always have `read`, by whichever rule and in whichever of two policies. All else is left to chance.
const anyRule = fc.record({
  from: fc.constantFrom(...[...STEADY, ...SHIFTING].flatMap(waysToName)),
  scopes: fc.subarray(SCOPES),
});
const steadyRule = (workload) =>
  fc.record({
    from: fc.constantFrom(...waysToName(workload)),
    scopes: fc.subarray(SCOPES).map((more) => ['read', ...more]),
  });
const anyEdit = fc.record({
  service: fc.constantFrom(...SERVICES),
  rules: fc
    .tuple(fc.tuple(...STEADY.map(steadyRule)), fc.array(anyRule, { maxLength: 3 }))
    .map((lists) => lists.flat()),
  split: fc.nat(5),
});

function policiesOf({ service, rules, split }) {
  return [rules.slice(0, split), rules.slice(split)].map((allow, index) => {
    const policy = accessPolicy(service, {}, { allow });
    return { ...policy, metadata: { ...policy.metadata, name: `${policy.metadata.name}-${index}` } };
  });
}

function expectedAnswer({ rules }, workload) {
  const matching = rules.filter(({ from }) => waysToName(workload).includes(from));
  if (matching.length === 0) return expect.stringMatching(/^refused (invalid_target|withdrawn)/);
  return [...new Set(matching.flatMap(({ scopes }) => scopes))].sort().join(' ');
}

test(`${EDITS} random edits fail no call that stays allowed, and each batch of them takes effect`, async () => {
  const postgres = await TestPostgres.start();
  onTestFinished(() => postgres.stop());
  const options = postgres.replica(await postgres.createDatabase());
  const replicas = await Promise.all([TestIssuer.start(options), TestIssuer.start(options)]);
  onTestFinished(() => Promise.all(replicas.map((replica) => replica.stop())));
  const [one, other] = replicas;
  const edits = fc.sample(anyEdit, { numRuns: EDITS, seed: 8705 });
  const current = new Map(SERVICES.map((service) => [service, edits.find((edit) => edit.service === service)]));
  const bystander = ['quiet/caller', 'quiet/service'];
  await one.apply(
    ...[...SERVICES, ...STEADY, ...SHIFTING, ...bystander].map((name) => workloadIdentity(name)),
    ...[...current.values()].flatMap(policiesOf),
    accessPolicy(bystander[1], { [bystander[0]]: ['read'] }),
  );
  const urls = new Map();
  for (const [index, name] of [...SERVICES, bystander[1]].entries())
    urls.set(name, await serveScopes(await joinAs(replicas[index % 2], name)));
  const callers = new Map();
  for (const [index, name] of [...STEADY, ...SHIFTING, bystander[0]].entries())
    callers.set(name, await joinAs(replicas[index % 2], name));

  const sdkCall =
    (caller, service, options = undefined) =>
    () =>
      ask(callers.get(caller), workloadId(service), `${urls.get(service)}/read`, options);
  // It has no SDK, and keeps the token that it had before the first edit.
  const { credential } = await one.mint(STEADY[0]);
  const headers = { authorization: `Bearer ${await one.token(credential, SERVICES[1])}` };
  const plain = { roots: await one.roots(), credential, headers, checkServerIdentity: () => undefined };
  const calls = [
    ...STEADY.flatMap((caller) =>
      SERVICES.flatMap((service) => [sdkCall(caller, service), sdkCall(caller, service, { scopes: ['read'] })]),
    ),
    sdkCall(...bystander),
    async () => JSON.stringify((await httpsRequest(`${urls.get(SERVICES[1])}/read`, plain)).body),
  ];
  const ended = [];
  const stream = await callers.get(STEADY[1]).fetch(workloadId(SERVICES[0]))(`${urls.get(SERVICES[0])}/read?stream`);
  stream.text().then(
    (reason) => ended.push(reason),
    () => undefined,
  );

  const traffic = { isOver: false, served: 0, failures: [] };
  const lanes = calls.map(async (call) => {
    while (!traffic.isOver && traffic.failures.length < 20) {
      const answer = await call();
      if (/^"?(\w+ )*read\b/.test(answer) && !answer.startsWith('refused')) traffic.served++;
      else traffic.failures.push(answer);
      await setTimeout(25);
    }
  });
  try {
    for (const [index, edit] of edits.entries()) {
      await (index % 2 === 0 ? one : other).apply(...policiesOf(edit));
      current.set(edit.service, edit);
      await setTimeout(10);
      if ((index + 1) % CHECK_EVERY !== 0) continue;
      await eventually(async () => {
        for (const [service, state] of current) {
          for (const caller of [...STEADY, ...SHIFTING]) {
            expect(await ask(callers.get(caller), workloadId(service), urls.get(service))).toEqual(
              expectedAnswer(state, caller),
            );
          }
        }
      });
    }
  } finally {
    traffic.isOver = true;
    await Promise.all(lanes);
  }
  console.log(`${traffic.served} calls served under ${EDITS} edits, and ${traffic.failures.length} failed`);
  expect([traffic.failures, ended]).toEqual([[], []]);
  expect(traffic.served).toBeGreaterThan(EDITS);
  expect(replicas.reduce((sum, replica) => sum + issuedTo(replica, workloadId(bystander[0])), 0)).toBe(1);
});
