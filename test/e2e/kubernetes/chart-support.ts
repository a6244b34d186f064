import { appendFileSync, cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, scratchFolder } from '@keybound/testing';
import { clusterBinaries } from '@keybound/testing/cluster';
import { parseAllDocuments } from 'yaml';

export const ROOT = join(import.meta.dirname, '../../..');
export const CHART = join(ROOT, 'k8s/chart');

export const POSTGRES = { postgres: { secretName: 'keybound-database' }, issuer: { replicas: 3 } };
export const LOGIN = {
  login: { issuer: 'https://id.example.org', clientId: 'keybound', url: 'https://login.example.org' },
};

const scheduling = {
  resources: { requests: { cpu: 1 }, limits: { cpu: '1000m', memory: null } },
  nodeSelector: { 'kubernetes.io/os': 'linux' },
  tolerations: [{ key: 'dedicated', operator: 'Exists', effect: 'NoExecute', tolerationSeconds: 3_000_000 }],
  affinity: {
    nodeAffinity: {
      preferredDuringSchedulingIgnoredDuringExecution: [
        { weight: 1, preference: { matchExpressions: [{ key: 'pool', operator: 'Exists' }] } },
      ],
    },
  },
  topologySpreadConstraints: [{ topologyKey: 'rack', maxSkew: 2, whenUnsatisfiable: 'ScheduleAnyway' }],
  priorityClassName: 'system-cluster-critical',
  podLabels: { team: 'platform' },
  podAnnotations: { 'example.org/note': 'yes' },
  settings: { KEYBOUND_LOG_LEVEL: 'debug' },
};

export const EVERYTHING = {
  image: { digest: `sha256:${'a'.repeat(64)}`, pullPolicy: 'Never', pullSecrets: ['registry'] },
  issuer: {
    ...scheduling,
    replicas: 3,
    settingsSecretName: 'more-settings',
    volumes: [{ name: 'device', emptyDir: {} }],
    volumeMounts: [{ name: 'device', mountPath: '/device' }],
  },
  operator: scheduling,
  postgres: { secretName: 'database', port: 6432 },
  backup: { enabled: true, schedule: '*/15 0-6,22 * JAN-jun mon' },
  ca: { secretName: 'ca', chainKey: 'ca.crt' },
  https: {
    url: 'https://keybound.example.org',
    serverNames: ['192.0.2.1', '2001:db8::1'],
    tlsSecretName: 'web',
    service: {
      type: 'LoadBalancer',
      port: 443,
      annotations: { 'example.org/internal': 'true' },
      loadBalancerSourceRanges: ['192.0.2.0/24'],
      externalTrafficPolicy: 'Local',
    },
  },
  login: {
    ...LOGIN.login,
    issuer: 'https://id.example.org:9443/realms/a',
    service: { type: 'NodePort', nodePort: 30444 },
  },
  monitoring: {
    podMonitor: { enabled: true, labels: { release: 'prometheus' } },
    prometheusRule: { enabled: true },
    dashboard: { enabled: true },
  },
  networkPolicy: { extraEgressPorts: [6379] },
};

/** With its own home, so that it finds no cluster unless it is given one. */
function tool(name: string, args: readonly string[], kubeconfig = '') {
  return run(join(clusterBinaries(), name), args, { env: { HOME: scratchFolder(), KUBECONFIG: kubeconfig } });
}

export const helm = (args: readonly string[], kubeconfig?: string) => tool('helm', args, kubeconfig);

/** The flag that gives Helm these values, and a trust domain. */
export function valuesFile(values: object): string {
  const path = join(scratchFolder(), 'values.json');
  writeFileSync(path, JSON.stringify({ trustDomain: 'example.org', ...values }));
  return `--values=${path}`;
}

/** Kubernetes reads YAML 1.1, in which more words are booleans. */
function objectsOf({ status, stdout, stderr }) {
  if (status !== 0) throw new Error(stderr);
  return parseAllDocuments(stdout, { version: '1.1' }).map((document) => document.toJS());
}

export async function render(values: object, ...flags: string[]) {
  return objectsOf(await helm(['template', CHART, valuesFile(values), ...flags]));
}

/** What a folder of k8s/ gives once a user has listed these components in it. */
export async function kustomize(folder: string, components: string[] = []) {
  const copy = scratchFolder();
  cpSync(join(ROOT, 'k8s'), copy, { recursive: true });
  appendFileSync(join(copy, folder, 'kustomization.yaml'), `components: ${JSON.stringify(components)}\n`);
  return objectsOf(await tool('kubectl', ['kustomize', join(copy, folder)]));
}

export const find = (objects, id: string) => objects.find(({ kind, metadata }) => `${kind}/${metadata.name}` === id);
