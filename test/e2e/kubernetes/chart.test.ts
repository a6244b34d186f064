// What the chart renders and refuses, with real Helm and no cluster.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '@keybound/testing';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import {
  CHART,
  EVERYTHING,
  find,
  helm,
  kustomize,
  LOGIN,
  POSTGRES,
  render,
  ROOT,
  valuesFile,
} from './chart-support.js';

const BACKUP = { backup: { enabled: true } };

test('the generated files under k8s/ are not stale', async () => {
  const outcome = await run(process.execPath, [join(ROOT, 'scripts/manifests.js'), '--check']);
  expect(outcome).toMatchObject({ status: 0, stderr: '' });
});

test('the chart passes lint, and has the version of the package', async () => {
  expect(await helm(['lint', '--strict', CHART, valuesFile(EVERYTHING)])).toMatchObject({ status: 0 });
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  expect(parse(readFileSync(join(CHART, 'Chart.yaml'), 'utf8'))).toMatchObject({ version, appVersion: version });
});

test('docs/helm-values.md names every value', () => {
  const page = readFileSync(join(ROOT, 'docs/helm-values.md'), 'utf8');
  const values = parse(readFileSync(join(CHART, 'values.yaml'), 'utf8'));
  const paths = Object.entries(values).flatMap(([key, value]) =>
    typeof value === 'object' ? Object.keys(value).map((inner) => [key, inner]) : [[key]],
  );
  const isNamed = ([key, inner]) =>
    page.includes(`\`${inner ? `${key}.${inner}` : key}`) ||
    (['issuer', 'operator'].includes(key) && page.includes(`\`${inner}\``));
  expect(paths.filter((path) => !isNamed(path))).toEqual([]);
});

describe('kustomize and Helm install the same objects', () => {
  /** Without what each installer does its own way, and with lists that a patch reorders in one order. */
  function comparable(objects) {
    const own = /^(Namespace\/|ConfigMap\/keybound-issuer-settings|.*\/keybound-keep$)/;
    const text = JSON.stringify(objects, (key, value) => {
      if (key === 'annotations') return undefined;
      const isMerged = ['env', 'ports', 'volumeMounts', 'volumes'].includes(key) && Array.isArray(value);
      return isMerged ? value.toSorted((a, b) => String(a.name).localeCompare(b.name)) : value;
    });
    const entries = JSON.parse(text.replaceAll(/(keybound-issuer-settings)-\w+/g, '$1')).map((object) => [
      `${object.kind}/${object.metadata.name}`,
      object,
    ]);
    return Object.fromEntries(entries.filter(([id]) => !own.test(id)));
  }

  test.for([
    ['.', [], {}],
    ['.', ['login', 'backup', 'openshift'], { ...LOGIN, ...BACKUP, openshift: true }],
    ['ha', [], POSTGRES],
    ['ha', ['../login', 'backup', '../openshift'], { ...POSTGRES, ...LOGIN, ...BACKUP, openshift: true }],
  ])('k8s/%s with the components %j', async ([folder, components, values]) => {
    expect(comparable(await kustomize(folder, components))).toEqual(comparable(await render(values)));
  });
});

test.for([
  [{ trustDomain: '' }, 'trustDomain is required'],
  [{ trustDomain: 'spiffe://example.org' }, '/trustDomain'],
  [{ replicas: 3 }, "'replicas' not allowed"],
  [{ https: { service: { typ: 'NodePort' } } }, "'typ' not allowed"],
  [{ image: { repository: 'keybound:1' } }, '/image/repository'],
  [{ image: { tag: 1.1 } }, '/image/tag'],
  [{ image: { digest: 'abc' } }, '/image/digest'],
  [{ issuer: { replicas: 2 } }, 'issuer.replicas above 1 needs postgres.secretName'],
  [{ issuer: { resources: { limits: { memory: '1GB' } } } }, '/issuer/resources/limits/memory'],
  [{ issuer: { podLabels: { 'app.kubernetes.io/name': 'other' } } }, '/issuer/podLabels'],
  [{ issuer: { settings: { KEYBOUND_SVID_TLL: '1h' } } }, "'KEYBOUND_SVID_TLL' not allowed"],
  [{ issuer: { settings: { KEYBOUND_SVID_TTL: 60 } } }, '/issuer/settings/KEYBOUND_SVID_TTL'],
  [{ issuer: { settings: { KEYBOUND_TRUST_DOMAIN: 'a' } } }, "'KEYBOUND_TRUST_DOMAIN' not allowed"],
  [{ ca: { secretName: 'ca' }, issuer: { settings: { KEYBOUND_CA_KEY_FILE: '/k' } } }, 'settings.KEYBOUND_CA_KEY_FILE'],
  [{ operator: { tolerations: [{ efect: 'NoSchedule' }] } }, "'efect' not allowed"],
  [{ postgres: null }, "missing property 'postgres'"],
  [{ ca: { chainKey: 'ca.crt' } }, 'ca.chainKey needs ca.secretName'],
  [{ https: { url: 'https://$(HOSTNAME)' } }, '/https/url'],
  [{ https: { service: { type: 'LoadBalancer' } } }, 'https.service.type needs https.url'],
  [{ https: { service: { nodePort: 30443 } } }, 'https.service.nodePort needs https.service.type'],
  [{ login: { issuer: 'https://id.example.org' } }, 'login.issuer needs login.clientId'],
  [{ login: { clientId: 'keybound' } }, 'login.clientId needs login.issuer'],
  [{ ...LOGIN, https: { url: `${LOGIN.login.url}/` } }, 'login.url must differ from https.url'],
  [{ backup: { schedule: '99 * * * *' } }, '/backup/schedule'],
  [{ https: { url: 'https://a:65536' } }, '/https/url'],
  [{ issuer: { resources: { requests: { memory: '1025Mi' } } } }, 'issuer.resources.requests.memory is above'],
  [{ operator: { resources: { limits: { cpu: 0.04 } } } }, 'operator.resources.requests.cpu is above'],
])('%j is refused as %s', async ([values, message]) => {
  await expect(render(values)).rejects.toThrow(message);
});

test('another namespace is refused', async () => {
  await expect(render({}, '--namespace=mesh')).rejects.toThrow('must be keybound-system, not mesh');
});

const LONG_SVIDS = { KEYBOUND_SVID_TTL: '2h' };
const LONG_TOKENS = { KEYBOUND_TOKEN_TTL: '80m', KEYBOUND_MAX_TOKEN_TTL: '80m' };

test.each([
  [{}, { ...LONG_SVIDS, ...LONG_TOKENS }],
  [{ longLifetimes: false }, {}],
  [{ settings: { KEYBOUND_MAX_TOKEN_TTL: '10m' } }, { ...LONG_SVIDS, KEYBOUND_MAX_TOKEN_TTL: '10m' }],
  [{ settings: { KEYBOUND_MAX_SVID_TTL: '1h' } }, { ...LONG_TOKENS, KEYBOUND_MAX_SVID_TTL: '1h' }],
])("the chart's lifetimes give way to the user's: %j", async (issuer, expected) => {
  const { data } = find(await render({ trustDomain: 'example.org', issuer }), 'ConfigMap/keybound-issuer-settings');
  expect(data).toEqual({ KEYBOUND_TRUST_DOMAIN: 'example.org', ...expected });
});

test('text stays text, and numbers keep their digits', async () => {
  const text = `a: "b" #c\n- {{ .Values }} $(HOSTNAME) \\ <no value> 'é'`;
  const objects = await render({
    trustDomain: '1e3',
    image: { repository: 'registry.example.org:5000/keybound', tag: 20270101, pullSecrets: ['123'] },
    login: { ...LOGIN.login, clientId: text, secretName: 'true' },
    issuer: {
      settings: {
        KEYBOUND_MAX_MESSAGE_BYTES: 50_000_000,
        KEYBOUND_DPOP_NONCES: false,
        KEYBOUND_ALLOW_DNS_NAME: ['*.a', 'b'],
      },
      podAnnotations: { note: text },
      nodeSelector: { on: 'no' },
    },
  });
  expect(find(objects, 'ConfigMap/keybound-issuer-settings').data).toMatchObject({
    KEYBOUND_TRUST_DOMAIN: '1e3',
    KEYBOUND_LOGIN_CLIENT_ID: text,
    KEYBOUND_MAX_MESSAGE_BYTES: '50000000',
    KEYBOUND_DPOP_NONCES: 'false',
    KEYBOUND_ALLOW_DNS_NAME: '*.a,b',
  });
  expect(find(objects, 'StatefulSet/keybound-issuer').spec.template).toMatchObject({
    metadata: { annotations: { note: text } },
    spec: {
      nodeSelector: { on: 'no' },
      imagePullSecrets: [{ name: '123' }],
      containers: [{ image: 'registry.example.org:5000/keybound:20270101' }],
      volumes: expect.arrayContaining([{ name: 'login', secret: { secretName: 'true' } }]),
    },
  });
});

test('a changed setting changes the pods of its program, and no others', async () => {
  const settings = { KEYBOUND_LOG_LEVEL: 'debug' };
  const [plain, issuer, operator] = await Promise.all(
    [{}, { issuer: { settings } }, { operator: { settings } }].map(async (values) => {
      const objects = await render(values);
      return ['StatefulSet/keybound-issuer', 'Deployment/keybound-operator'].map(
        (id) => find(objects, id).spec.template,
      );
    }),
  );
  expect(issuer[0]).not.toEqual(plain[0]);
  expect(issuer[1]).toEqual(plain[1]);
  expect(operator[0]).toEqual(plain[0]);
  expect(operator[1]).not.toEqual(plain[1]);
});

test('monitoring has the alerts and the dashboard of monitoring/, and scrapes both programs', async () => {
  const objects = await render(EVERYTHING);
  const read = (name) => readFileSync(join(ROOT, 'monitoring', name), 'utf8');
  expect(find(objects, 'PrometheusRule/keybound').spec).toEqual(parse(read('alerts.yaml')));
  expect(find(objects, 'ConfigMap/keybound-dashboard').data).toEqual({ 'keybound.json': read('dashboard.json') });
  const { metadata, spec } = find(objects, 'PodMonitor/keybound');
  expect(metadata.labels).toMatchObject({ release: 'prometheus' });
  const [{ key, values }] = spec.selector.matchExpressions;
  for (const id of ['StatefulSet/keybound-issuer', 'Deployment/keybound-operator']) {
    const pod = find(objects, id).spec.template;
    expect(values).toContain(pod.metadata.labels[key]);
    expect(pod.spec.containers[0].ports.map(({ name }) => name)).toContain(spec.podMetricsEndpoints[0].port);
  }
});

test('egress is open to the ports that the values name, and to DNS on OpenShift', async () => {
  const policies = (await render(EVERYTHING)).filter(({ kind }) => kind === 'NetworkPolicy');
  const ports = policies.flatMap(({ spec }) => spec.egress ?? []).flatMap(({ ports }) => ports);
  const wanted = [{ port: 9443 }, { port: 6432 }, { port: 6379 }, { port: 5353, protocol: 'UDP' }];
  expect(ports).toEqual(expect.arrayContaining(wanted));
});

test('on OpenShift nothing names a user or a group, and nowhere does anything listen on IPv4 alone', async () => {
  const everything = await Promise.all([
    render({ ...BACKUP, ...LOGIN }, '--api-versions=security.openshift.io/v1'),
    kustomize('example'),
    kustomize('sidecar'),
  ]);
  expect(JSON.stringify(everything)).not.toMatch(/"(runAsUser|runAsGroup|fsGroup)"|0\.0\.0\.0/);
  expect(JSON.stringify(await render({}))).toContain('"fsGroup"');
});
