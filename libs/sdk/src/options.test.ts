import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PodMount } from '@keybound/protocol';
import { scratchFolder } from '@keybound/testing';
import { expect, test } from 'vitest';
import { resolveOptions } from './options.js';

const env = {
  KEYBOUND_ISSUER: 'issuer.test:8081',
  KEYBOUND_TRUST_BUNDLE: '/roots.pem',
  KEYBOUND_JOIN_TOKEN: 'hunter2',
};

test('every option defaults to its variable', () => {
  expect(resolveOptions({}, env)).toEqual({
    issuer: 'issuer.test:8081',
    trustBundle: '/roots.pem',
    federatedIssuers: new Map(),
    prefetch: [],
    origin: { option: 'joinToken', value: 'hunter2' },
    startTimeoutMs: 30_000,
  });
});

test.each([
  ['KEYBOUND_TOKEN_FILE', 'tokenFile'],
  ['KEYBOUND_JOIN_TOKEN_FILE', 'joinTokenFile'],
  ['KEYBOUND_SVID_DIR', 'svidDir'],
])('%s is read, and an empty variable counts as unset', (variable, option) => {
  const { origin } = resolveOptions({}, { ...env, KEYBOUND_JOIN_TOKEN: '', [variable]: '/path' });
  expect(origin).toEqual({ option, value: '/path' });
});

test('a folder in the code hides a token in the environment, and brings its own roots', () => {
  expect(resolveOptions({ svidDir: '/svid' }, env)).toMatchObject({
    trustBundle: '/svid/ca.crt',
    origin: { option: 'svidDir' },
  });
});

test.each([
  [{ issuer: 'https://issuer.test:8443' }, env, /host:port/],
  [{ issuer: 'issuer.test' }, env, /host:port/],
  [{ issuer: 'issuer.test:70000' }, env, /host:port/],
  [{}, { ...env, KEYBOUND_ISSUER: undefined }, /KEYBOUND_ISSUER/],
  [{}, { ...env, KEYBOUND_TRUST_BUNDLE: undefined }, /KEYBOUND_TRUST_BUNDLE/],
  [{}, { ...env, KEYBOUND_JOIN_TOKEN: undefined }, /set KEYBOUND_JOIN_TOKEN to what "keybound join-token create"/],
  [{}, { ...env, KEYBOUND_SVID_DIR: '/svid' }, /^KEYBOUND_JOIN_TOKEN and KEYBOUND_SVID_DIR are set/],
  [{ joinToken: 'hunter2', svidDir: '/svid' }, env, /^joinToken and svidDir are set/],
  [{}, { ...env, KEYBOUND_JOIN_TOKEN: '' }, /KEYBOUND_JOIN_TOKEN is set but empty/],
  [{ joinToken: '' }, env, /joinToken is empty/],
  [{ startTimeoutMs: NaN }, env, /startTimeoutMs/],
  [{ svidDirectory: '/svid' }, env, /"svidDirectory" is not one of/],
])('refuses %j, case %#', (options, variables, message) => {
  const attempt = () => resolveOptions(options, variables);
  expect(attempt).toThrow(
    expect.objectContaining({ code: 'invalid_options', message: expect.stringMatching(message) }),
  );
  expect(attempt).not.toThrow(/hunter2/);
});

function podWith(...names) {
  const directory = scratchFolder();
  for (const name of names) writeFileSync(join(directory, name), name === 'issuer' ? 'mounted.test:8081\n' : '');
  return new PodMount(directory);
}

test.each([
  [['token', 'issuer'], 'tokenFile', 'token', 'mounted.test:8081'],
  [['token', 'tls.crt'], 'tokenFile', 'token', 'keybound-issuer.keybound-system.svc:8081'],
  [['tls.crt', 'tls.key'], 'svidDir', '', 'keybound-issuer.keybound-system.svc:8081'],
  [['credentialbundle.pem', 'issuer'], 'svidDir', '', 'mounted.test:8081'],
])('a pod that has mounted %j needs no options', (names, option, file, issuer) => {
  const pod = podWith('ca.crt', ...names);
  expect(resolveOptions({}, {}, pod)).toMatchObject({
    issuer,
    trustBundle: join(pod.directory, 'ca.crt'),
    origin: { option, value: join(pod.directory, file) },
  });
});

test('variables hide what a pod has mounted', () => {
  expect(resolveOptions({}, env, podWith('ca.crt', 'issuer', 'token'))).toEqual(resolveOptions({}, env));
});

test('a pod with only the trust bundle is told what else to mount', () => {
  expect(() => resolveOptions({}, {}, podWith('ca.crt', 'issuer'))).toThrow('mount a token or a certificate at');
});

test('a pod with only a token is told which ConfigMap to add', () => {
  expect(() => resolveOptions({}, {}, podWith('token'))).toThrow('add the ConfigMap keybound-trust-bundle');
});

test('the audiences to fetch ahead come from the option or its variable, and a mistake is named', () => {
  const [payments, ledger] = ['payments', 'ledger'].map((name) => `spiffe://example.org/ns/billing/sa/${name}`);
  const given = { issuer: 'issuer.test:8081', trustBundle: '/roots.pem', joinToken: 'hunter2' };
  const keys = (options, env = {}) => resolveOptions({ ...given, ...options }, env).prefetch.map(({ key }) => key);
  const expected = [payments, `${ledger} read write`];
  expect(keys({ prefetch: [payments, { audience: ledger, scopes: ['write', 'read'] }] })).toEqual(expected);
  expect(keys({}, { KEYBOUND_PREFETCH: `${payments}, ${ledger} read write,` })).toEqual(expected);
  expect(() => keys({ prefetch: payments })).toThrow('prefetch: it must be a list');
  expect(() => keys({ prefetch: [{ audience: ledger, scope: 'read' }] })).toThrow('"scope"');
  expect(() => keys({}, { KEYBOUND_PREFETCH: 'payments' })).toThrow('KEYBOUND_PREFETCH: the audience must be');
  expect(() => keys({ joinToken: undefined, svidDir: 'svid', stateDir: './svid/' })).toThrow('different folders');
  expect(() => keys({ stateDir: '' })).toThrow('stateDir must be');
});
