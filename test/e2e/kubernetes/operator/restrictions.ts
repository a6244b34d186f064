// A restriction that is empty or misspelt must never leave a resource in force without it.
import { accessPolicy, workloadId, workloadIdentity } from '@keybound/testing';
import { describe, test } from 'vitest';
import { change, cluster, held, mesh } from './shared-mesh.js';

const from = workloadId('narrow/cart');
const clusterWide = (kind, name, spec) => ({ apiVersion: 'keybound.dev/v1alpha1', kind, metadata: { name }, spec });
const policy = (name, rule, spec = {}) => accessPolicy(`narrow/${name}`, {}, { allow: [{ from, ...rule }], ...spec });
const provider = (name, claims, rule = {}, spec = {}) =>
  clusterWide('OidcIssuer', name, {
    issuerUrl: 'https://127.0.0.1:1',
    audience: name,
    rules: [{ claims: { repository: 'acme/shop', ...claims }, namespace: 'narrow', serviceAccountName: 'ci', ...rule }],
    ...spec,
  });
const delegating = (name) => policy(name, { onBehalfOf: [from] });
const onMain = (name, spec) => provider(name, { ref: 'refs/heads/main' }, {}, spec);
const brief = (name) => policy(name, {}, { tokenTtl: '1m' });
const partner = (name, spec) =>
  clusterWide('FederatedTrustDomain', name, {
    trustDomain: `${name}.example`,
    bundleEndpointUrl: 'https://127.0.0.1:1',
    bundleEndpointProfile: 'https_web',
    ...spec,
  });
const identity = (name, spec = { ttl: '15m' }) => workloadIdentity(`narrow/${name}`, spec);

// Each has a sound resource, and the same with one slip.
const SLIPS = {
  'empty-claim': [onMain, (name) => provider(name, { ref: null })],
  'stray-claim': [onMain, (name) => provider(name, {}, { ref: 'refs/heads/main' })],
  'empty-jwks': [onMain, (name) => onMain(name, { jwks: null })],
  'misspelt-ca': [onMain, (name) => onMain(name, { caCertificate: 'x' })],
  'empty-subjects': [delegating, (name) => policy(name, { onBehalfOf: null })],
  'misspelt-subjects': [delegating, (name) => policy(name, { onBehalfof: [from] })],
  'stray-subjects': [delegating, (name) => policy(name, {}, { onBehalfOf: [from] })],
  'empty-token-ttl': [brief, (name) => policy(name, {}, { tokenTtl: null })],
  'empty-ttl': [identity, (name) => identity(name, { ttl: null })],
  'empty-partner-ca': [undefined, (name) => partner(name, { caCertificates: null })],
};

const send = (command, items) =>
  cluster.kubectl([...command.split(' '), '--filename=-'], {
    input: items.map((item) => JSON.stringify(item)).join('\n'),
    mayFail: true,
  });
const inForce = async () => (await held('')).map(({ metadata }) => metadata.name);

describe.concurrent('an empty or misspelt restriction', () => {
  test.for([
    ['plain', 'apply', 'apply'],
    ['warn', 'apply --validate=warn', 'apply --validate=warn'],
    ['server', 'apply --server-side --validate=warn', 'apply --server-side --validate=warn'],
    ['whole', 'create --validate=false', 'replace --validate=false'],
  ])('is refused or not in force, on create and on edit: %s', async ([way, create, edit], { expect }) => {
    await cluster.createNamespaces('narrow');
    const slips = Object.entries(SLIPS);
    const editable = slips.filter(([, [sound]]) => sound);
    const sound = editable.map(([name, [sound]]) => sound(`${way}-${name}-edited`));
    expect(await send(create, sound)).toMatchObject({ status: 0 });
    for (const resource of sound) await mesh.settled(resource);

    const created = slips.map(([name, [, slipped]]) => slipped(`${way}-${name}-new`));
    const edited = editable.map(([name, [, slipped]]) => slipped(`${way}-${name}-edited`));
    const outcomes = await Promise.all([send(create, created), send(edit, edited)]);
    const [stdout, stderr] = ['stdout', 'stderr'].map((stream) => outcomes.map((one) => one[stream]).join(''));
    for (const resource of [...created, ...edited]) {
      const { name } = resource.metadata;
      if (stdout.includes(`/${name} `)) {
        // The default lifetime admits nobody else, so it is only warned of.
        const isLifetime = name.includes('-ttl-');
        await mesh.settled(resource, isLifetime ? 'FieldIgnored' : 'Invalid');
        expect((await inForce()).includes(name)).toBe(isLifetime);
      } else expect(stderr).toMatch(new RegExp(`"${name}" is invalid: .*has an empty`));
    }
    await send('delete --ignore-not-found --wait=false', [...created, ...edited]);
  });

  test('is named in the condition, and a patch or a corrected file mends it', async ({ expect }) => {
    await cluster.createNamespaces('narrow');
    const [patched, corrected] = [policy('patched', { onBehalfOf: null }), identity('corrected', { tll: '15m' })];
    await send('apply --validate=warn', [patched, corrected]);
    const messageOf = async (resource, reason) => (await mesh.settled(resource, reason)).status.conditions[0].message;
    expect(await messageOf(patched, 'Invalid')).toContain('spec.allow[0].onBehalfOf: has no value');
    expect(await messageOf(corrected, 'FieldIgnored')).toContain('spec.tll: is not a known field');
    await change(patched, delegating('patched').spec);
    await cluster.apply(identity('corrected', {}));
    await Promise.all([mesh.settled(patched), mesh.settled(corrected, 'InForce')]);
  });

  test.for(['apply', 'create'])(
    'is not any empty field: %s takes one that widens nothing',
    async (verb, { expect }) => {
      await cluster.createNamespaces('narrow');
      const resources = [
        policy(`${verb}-harmless`, { scopes: null, client: null }),
        identity(`${verb}-harmless`, { dnsNames: null, secretName: null }),
        clusterWide('Revocation', `${verb}-harmless`, { jti: verb, expiresAt: null }),
      ];
      expect(await send(verb, resources)).toMatchObject({ status: 0 });
      for (const resource of resources) await mesh.settled(resource);
    },
  );
});
