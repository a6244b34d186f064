import { expect, test } from 'vitest';
import { decideStatus } from './decide-status.js';

const outcome = (reason, source = 'teams') => ({ source, fault: reason && { reason, message: 'why' } });

test.each([
  ['no namespace', 0, [], true, 'NoNamespaces', 0],
  ['a namespace without accounts', 1, [], true, 'InForce', 0],
  ["accounts with another resource's ttl", 2, [outcome(), outcome('OverLimit', 'other')], true, 'InForce', 2],
  ["an administrator's account", 1, [outcome(), outcome('Conflict')], true, 'AccountLeftOut', 1],
  ['too long a ttl', 1, [outcome('Conflict'), outcome('OverLimit')], false, 'OverLimit', 1],
  ['an issuer that is too old', 1, [outcome('IssuerRefused', 'other')], false, 'IssuerRefused', 0],
])('%s', (_, namespaces, outcomes, isReady, reason, serviceAccounts) => {
  expect(decideStatus('teams', namespaces, outcomes)).toMatchObject({
    isReady,
    finding: { reason },
    counts: { namespaces, serviceAccounts },
  });
});
