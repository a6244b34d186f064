// The source of k8s/chart/values.schema.json. Combinations of values are checked in the chart's templates/checks.yaml.
import { issuerSettings } from '#issuer/settings';
import { operatorSettings } from '#operator/settings';
import { variableOf } from '@keybound/daemon/settings';
import * as is from './schema-types.js';

const { all, some, listOf, oneOf, matching, emptyOr } = is;

/** Settings that the chart fixes or has a value for. */
const ISSUERS_OWN = new RegExp(
  '^(dataDir|trustDomain|databaseUrl|.*Listen|issuerUrl|serverName|https(Cert|Key)File|kube.*|operatorServiceAccount|' +
    'bundleConfigMap|(oldE|e)ncryptionKey.*|login(Issuer|ClientId|Url|ClientSecretFile|CertFile|KeyFile))$',
);
const OPERATORS_OWN = /^(issuer|trustBundle|tokenFile|kubeconfig|lease|opsListen)$/;

/** By a setting's placeholder. Ranges, and how settings bear on each other, are checked when the program starts. */
const FORMS = {
  DURATION: '([0-9]+[dhms])+',
  N: '[1-9][0-9]*',
  HOST: is.HOST,
  SPIFFE_ID: 'spiffe://[a-z0-9._-]+(/[A-Za-z0-9._*-]+)*',
  '[NAMESPACE=]NAME': '([a-z0-9-]+=)?(\\*\\.)?[a-z0-9_-]+(\\.[a-z0-9_-]+)*',
};

/** A null takes a setting back in an upgrade that reuses the values. */
function setting({ kind, placeholder }) {
  if (kind === 'toggle') return oneOf(true, false, 'true', 'false', null);
  if (placeholder.includes('|')) return oneOf(...placeholder.split('|'), null);
  const form = FORMS[placeholder] ?? '.+';
  if (kind === 'repeated') {
    return { ...matching(`(${form})( *, *(${form}))*`), type: ['string', 'array', 'null'], items: matching(form) };
  }
  if (placeholder === 'N')
    return { ...matching(form), ...is.integer(1, 2 ** 31 - 1), type: ['string', 'integer', 'null'] };
  return { ...matching(form), type: ['string', 'null'] };
}

function settings(table, own) {
  const open = Object.entries(table).filter(([name]) => !own.test(name));
  return some(Object.fromEntries(open.map(([name, entry]) => [variableOf(name), setting(entry)])));
}

const toleration = some({
  key: is.text,
  operator: oneOf('Equal', 'Exists', 'Lt', 'Gt'),
  value: is.text,
  effect: oneOf('', 'NoSchedule', 'PreferNoSchedule', 'NoExecute'),
  tolerationSeconds: { type: 'integer' },
});

const pods = {
  resources: is.resources,
  nodeSelector: is.labels,
  tolerations: listOf(toleration),
  affinity: some({ nodeAffinity: is.anyObject, podAffinity: is.anyObject, podAntiAffinity: is.anyObject }),
  topologySpreadConstraints: listOf({ ...is.anyObject, required: ['topologyKey', 'maxSkew', 'whenUnsatisfiable'] }),
  priorityClassName: is.optionalName,
  // The Services select by this label.
  podLabels: { ...is.labels, properties: { 'app.kubernetes.io/name': false } },
  podAnnotations: is.annotations,
};

const service = (...types) =>
  all({
    type: oneOf(...types, 'ClusterIP', 'NodePort', 'LoadBalancer'),
    port: is.port,
    nodePort: is.integer(0, 65535),
    annotations: is.annotations,
    loadBalancerSourceRanges: listOf(matching('[0-9a-fA-F:.]+/[0-9]{1,3}')),
    externalTrafficPolicy: oneOf('', 'Cluster', 'Local'),
  });

const monitor = all({ enabled: is.boolean }, { labels: is.labels });

/** Helm's --set makes a number of digits. One that a values file could not hold exactly must be quoted. */
const orDigits = (schema) => ({ ...schema, ...is.integer(0, Number.MAX_SAFE_INTEGER), type: ['string', 'integer'] });

const values = {
  trustDomain: emptyOr('[a-z0-9._-]{1,255}'),
  image: all({
    repository: matching('([A-Za-z0-9.-]+(:[0-9]+)?/)?[a-z0-9][a-z0-9._-]*(/[a-z0-9][a-z0-9._-]*)*'),
    tag: orDigits(emptyOr('[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}')),
    digest: emptyOr('sha256:[0-9a-f]{64}'),
    pullPolicy: oneOf('', 'Always', 'IfNotPresent', 'Never'),
    pullSecrets: listOf(is.name),
  }),
  issuer: all(
    { replicas: is.integer(0, 100) },
    {
      longLifetimes: is.boolean,
      settings: settings(issuerSettings, ISSUERS_OWN),
      settingsSecretName: is.optionalName,
      volumes: listOf({ ...is.anyObject, required: ['name'] }),
      volumeMounts: listOf({ ...is.anyObject, required: ['name', 'mountPath'] }),
      ...pods,
    },
  ),
  operator: all({ replicas: is.integer(1, 100) }, { settings: settings(operatorSettings, OPERATORS_OWN), ...pods }),
  sqlite: all({ size: is.size, storageClassName: is.optionalName }),
  postgres: all({ secretName: is.optionalName, port: is.port }),
  backup: all({
    enabled: is.boolean,
    schedule: is.schedule,
    keep: is.integer(1, 10_000),
    size: is.size,
    storageClassName: is.optionalName,
    existingClaim: is.optionalName,
  }),
  ca: all({ secretName: is.optionalName, chainKey: emptyOr('[A-Za-z0-9_][A-Za-z0-9_.-]*') }),
  https: all({
    url: emptyOr(is.ORIGIN),
    serverNames: listOf(matching(is.HOST)),
    tlsSecretName: is.optionalName,
    service: service(''),
  }),
  login: all({
    issuer: { ...emptyOr(`${is.ORIGIN}(/[!"$-&'-\\x3e@-\\x5b\\x5d-~]*)?`), maxLength: 512 },
    clientId: orDigits(is.text),
    url: emptyOr(is.ORIGIN),
    secretName: is.name,
    tlsSecretName: is.name,
    service: service(),
  }),
  monitoring: all({ podMonitor: monitor, prometheusRule: monitor, dashboard: monitor }),
  networkPolicy: all({ enabled: is.boolean, extraEgressPorts: listOf(is.port) }),
  openshift: oneOf('auto', true, false),
};

export const valuesSchema = {
  $schema: 'http://json-schema.org/draft-07/schema#',
  $comment: 'Generated from scripts/manifests/values-schema.js by "npm run manifests". Do not edit.',
  // Helm adds "global" to the values of a chart that is another's dependency.
  ...all(values, { global: is.anyObject }),
};
