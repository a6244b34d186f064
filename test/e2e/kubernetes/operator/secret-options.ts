import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadIdentity } from '@keybound/sdk';
import { accessPolicy, eventually, run, scratchFolder, workloadId, workloadIdentity } from '@keybound/testing';
import { describe, test } from 'vitest';
import { ACCEPTED, REFUSED } from '../../../fixtures/secret-options.js';
import { base64, credentialIn, secretPath } from '../mesh-support.js';
import { admissionPolicy, change, cluster, held, issuer, mesh, secret } from './shared-mesh.js';

const PASSWORD = 'open sesame!';
const CONSENT = { 'keybound.dev/keystore-password': 'true' };
const keystores = { pkcs12: { create: true, passwordSecretRef: { name: 'password', key: 'value' } } };

async function create(workload, spec, reason) {
  const identity = workloadIdentity(workload, { secretName: workload.split('/')[1], ...spec });
  await mesh.create(identity);
  await mesh.settled(identity, reason, 90_000);
  return identity;
}

async function createPassword(namespace, labels = CONSENT) {
  await cluster.createNamespaces(namespace);
  const body = { metadata: { name: 'password', labels }, data: { value: base64(PASSWORD) } };
  await cluster.request('POST', secretPath(`${namespace}/`), body);
}

/** A folder with the Secret's files. */
async function mounted(path) {
  const folder = scratchFolder();
  for (const [file, text] of Object.entries((await secret(path)).data))
    writeFileSync(join(folder, file), text, 'base64');
  return folder;
}

/** What OpenSSL finds in a store: its report, and the PEM blocks. */
async function opened(folder, file, password = PASSWORD) {
  const args = ['pkcs12', '-in', join(folder, file), '-info', '-nodes', '-passin', `pass:${password}`];
  const { status, stdout, stderr } = await run('openssl', args);
  if (status !== 0) throw new Error(stderr);
  return { report: stderr, pem: stdout.match(/-----BEGIN[^]*?-----END.*\n/g).join('') };
}

/** Waits until the stores open with the password and hold just what the PEM files do. */
const storesMatch = (expect, path, password) =>
  eventually(async () => {
    const [{ data }, folder] = [await secret(path), await mounted(path)];
    expect((await opened(folder, 'keystore.p12', password)).pem).toBe(atob(data['tls.crt']) + atob(data['tls.key']));
    expect((await opened(folder, 'truststore.p12', password)).pem).toBe(atob(data['ca.crt']));
    return data;
  });

describe.concurrent("a Secret's options", () => {
  test('get the verdict from the API server that they get from the schema', async ({ expect }) => {
    await cluster.createNamespaces('options');
    const trial = (spec) => {
      const identity = workloadIdentity('options/app', { secretName: 'tls', ...spec });
      const path = mesh.pathOf({ ...identity, metadata: { namespace: 'options' } });
      return cluster.request('POST', `${path}?dryRun=All`, identity);
    };
    for (const [name, spec] of ACCEPTED) {
      expect((await trial(spec)).spec, name).toMatchObject(spec);
      const metadata = { name: 'trial', ...spec.secretTemplate };
      await cluster.request('POST', `${secretPath('options/')}?dryRun=All`, { metadata });
    }
    for (const [name, spec, field] of REFUSED) await expect(trial(spec), name).rejects.toThrow(field);
  });

  test("keep labels and annotations in step, beside others' and with no new certificate", async ({ expect }) => {
    const path = 'template/app';
    const secretTemplate = { labels: { team: 'a', constructor: '' }, annotations: { 'example.com/note': 'x' } };
    const identity = await create(path, { secretTemplate });
    const before = await secret(path);
    expect(before.metadata).toMatchObject(secretTemplate);
    const theirs = { theirs: 'kept' };
    await cluster.request('PATCH', secretPath(path), {
      metadata: { labels: { ...theirs, team: 'b', constructor: null }, annotations: theirs },
    });
    await eventually(async () => expect((await secret(path)).metadata).toMatchObject(secretTemplate));
    await change(identity, { secretTemplate: { labels: { constructor: null, tier: 'web' } } });
    await mesh.settled(identity);
    const ours = { 'app.kubernetes.io/managed-by': 'keybound' };
    expect((await secret(path)).metadata.labels).toEqual({ ...ours, ...theirs, team: 'a', tier: 'web' });
    expect((await held('template')).map(({ spec }) => spec)).toEqual([
      { serviceAccountName: 'app', secretName: 'app' },
    ]);
    await change(identity, { secretTemplate: null });
    await mesh.settled(identity);
    const { metadata, data } = await secret(path);
    expect(metadata.labels).toEqual({ ...ours, ...theirs });
    expect(metadata.annotations).toEqual({ ...theirs, 'keybound.dev/ttl-seconds': '3600' });
    expect(data).toEqual(before.data);
  });

  test('choose the key, with which the SDK gets tokens and Java, keytool and OpenSSL use the stores', async ({
    expect,
  }) => {
    const kinds = {
      rsa: [{ algorithm: 'RSA' }, { modulusLength: 2048, publicExponent: 65537n }],
      p256: [undefined, { namedCurve: 'prime256v1' }],
      p384: [{ algorithm: 'ECDSA', size: 384 }, { namedCurve: 'secp384r1' }],
      ed25519: [{ algorithm: 'Ed25519' }, {}],
    };
    const policy = accessPolicy('java/p256', { 'spiffe://example.org/ns/java/*': [] });
    await createPassword('java');
    await mesh.create(policy);
    await mesh.settled(policy);
    const folders = [];
    for (const [name, [privateKey]] of Object.entries(kinds)) await create(`java/${name}`, { privateKey, keystores });
    for (const [name, [, details]] of Object.entries(kinds)) {
      const data = await storesMatch(expect, `java/${name}`);
      expect(credentialIn({ data }).privateKey.asymmetricKeyDetails).toEqual(details);
      folders.push(await mounted(`java/${name}`));
      const workload = await loadIdentity({ issuer: issuer.address, svidDir: folders.at(-1) });
      await expect(workload.token(workloadId('java/p256')).finally(() => workload.close())).resolves.toBeTruthy();
    }
    const ids = Object.keys(kinds).map((name) => workloadId(`java/${name}`));
    expect(await run('java', [join(import.meta.dirname, 'Handshake.java'), PASSWORD, ...folders])).toMatchObject({
      status: 0,
      stdout: ids.map((id, index) => `${id} served ${ids[(index + 1) % ids.length]}\n`).join(''),
    });
    const listed = async (file) =>
      (await run('keytool', ['-list', '-keystore', join(folders[0], file), '-storepass', PASSWORD])).stdout;
    expect(await listed('keystore.p12')).toMatch(/contains 1 entry\s+certificate, .*PrivateKeyEntry/);
    expect(await listed('truststore.p12')).toMatch(/^ca, .*trustedCertEntry/m);
    expect((await opened(folders[0], 'keystore.p12')).report).toMatch(/MAC: sha256[^]*PBES2, PBKDF2, AES-256-CBC/);
    await expect(opened(folders[0], 'keystore.p12', 'wrong')).rejects.toThrow('Mac verify error');
  });

  test('rebuild the stores for damage, a password and a key, and remove them when asked', async ({ expect }) => {
    const path = 'stores/app';
    await createPassword('stores');
    const identity = await create(path, { keystores });
    const first = await storesMatch(expect, path);
    await cluster.request('PATCH', secretPath(path), { data: { 'keystore.p12': base64('x'), 'truststore.p12': null } });
    await storesMatch(expect, path);
    await cluster.request('PATCH', secretPath('stores/password'), { data: { value: base64('another') } });
    expect((await storesMatch(expect, path, 'another'))['tls.key']).toBe(first['tls.key']);
    await change(identity, { privateKey: { algorithm: 'RSA' } });
    await mesh.settled(identity, undefined, 90_000);
    const data = await storesMatch(expect, path, 'another');
    expect(credentialIn({ data }).privateKey.asymmetricKeyType).toBe('rsa');
    await change(identity, { keystores: { pkcs12: { create: false } } });
    await mesh.settled(identity);
    expect((await secret(path)).data).toEqual({ ...data, 'keystore.p12': undefined, 'truststore.p12': undefined });
  });

  test('tell nothing of a Secret that is not labelled as a password, and renew the PEM files without one', async ({
    expect,
  }) => {
    const path = 'consent/app';
    const identity = await create(path, { keystores }, 'KeystorePassword');
    const said = async () => (await mesh.settled(identity, 'KeystorePassword')).status.conditions[0].message;
    const absent = await said();
    expect(absent).toContain('kubectl -n consent label secret password keybound.dev/keystore-password=true');
    await createPassword('consent', {});
    await change(identity, { ttl: '2h' });
    expect(await said()).toBe(absent);
    const edit = (body) => cluster.request('PATCH', secretPath('consent/password'), body);
    await edit({ metadata: { labels: CONSENT } });
    const { 'tls.key': key } = await storesMatch(expect, path);
    await edit({ data: { value: base64('echoed\n') } });
    await eventually(async () => expect(await said()).toContain('no newline'));
    await edit({ data: { value: null } });
    await eventually(async () => expect(await said()).toContain('has no key value'));
    await storesMatch(expect, path);
    await change(identity, { ttl: '3h' });
    await said();
    const { data } = await secret(path);
    expect(Object.keys(data)).toEqual(['ca.crt', 'tls.crt', 'tls.key']);
    expect(data['tls.key']).not.toBe(key);
  });

  test('rebuild a store that admission damages a bounded number of times', async ({ expect }) => {
    await createPassword('spoilt');
    const expression = `[JSONPatch{op: "add", path: "/data/keystore.p12", value: "${base64('mine')}"}]`;
    const spec = { reinvocationPolicy: 'Never', mutations: [{ patchType: 'JSONPatch', jsonPatch: { expression } }] };
    await admissionPolicy('Mutating', 'spoilt', spec, (trial) =>
      expect(trial).resolves.toMatchObject({ data: { 'keystore.p12': base64('mine') } }),
    );
    await cluster.request('DELETE', mesh.pathOf(await create('spoilt/app', { keystores }, 'SecretContested')));
  });
});
