// Turns what Helm renders into a kustomize base, and the differences that some values make into its overlays.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { clusterBinaries } from '@keybound/testing/cluster';
import { parse, stringify } from 'yaml';

/**
 * For each folder: its values, the file for the objects that they add, and the file for patches to the others.
 * One that goes `over` another is compared with that, and not with the base.
 */
const OVERLAYS = {
  ha: {
    values: 'postgres.secretName=keybound-database,issuer.replicas=3',
    added: 'availability.yaml',
    patches: 'issuer.yaml',
  },
  backup: { values: 'backup.enabled=true', added: 'schedule.yaml', patches: 'maintenance.yaml' },
  'ha/backup': { over: 'ha', values: 'backup.enabled=true', added: 'schedule.yaml', patches: 'maintenance.yaml' },
  login: {
    values: 'login.issuer=https://id.example.org,login.clientId=keybound,login.url=https://login.example.org',
    added: 'exposure.yaml',
    patches: 'issuer.yaml',
  },
};

/** The base has the CRDs from their own source, and an overlay generates the settings. */
const LEFT_OUT = ['crds.yaml', 'settings.yaml'];

/** Lists that a strategic merge patch adds to, and the key of their items. It replaces any other. */
const MERGE_KEYS = { env: 'name', ports: 'containerPort', volumeMounts: 'mountPath', volumes: 'name' };

/** Yields the path under k8s/ and the text of each file. */
export function* kustomizeFiles(chart) {
  const base = render(chart);
  for (const template of new Set(base.map(({ template }) => template))) {
    yield [`base/${template}`, textOf(base.filter((object) => object.template === template))];
  }
  for (const [folder, { over, values, added, patches }] of Object.entries(OVERLAYS)) {
    const under = over ? render(chart, OVERLAYS[over].values) : base;
    const objects = render(chart, OVERLAYS[over]?.values, values);
    const before = ({ id }) => under.find((object) => object.id === id)?.value;
    if (added) yield [`${folder}/${added}`, textOf(objects.filter((object) => !before(object)))];
    const changed = objects.filter((object) => before(object) && !isDeepStrictEqual(before(object), object.value));
    if (patches) yield [`${folder}/${patches}`, changed.map((to) => patchOf(before(to), to.value)).join('---\n')];
  }
}

function render(chart, ...values) {
  const settings = ['trustDomain=example.org', ...values].filter(Boolean).join();
  const output = execFileSync(join(clusterBinaries(), 'helm'), ['template', chart, '--set', settings], {
    encoding: 'utf8',
  });
  return [...output.matchAll(/^# Source: keybound\/templates\/(.+)\n([^]*?)(?=^---$|$(?![^]))/gm)]
    .filter(([, template]) => !LEFT_OUT.includes(template))
    .map(([, template, rendered]) => {
      // An overlay names the image. It also names the ConfigMap by a hash, which replaces pods as the annotation does.
      const text = rendered
        .replaceAll(/image: "keybound:.+"/g, 'image: keybound')
        .replaceAll(/^ +(annotations: \{"keybound.dev\/settings".*)?\n/gm, '');
      const value = parse(text);
      return { template, text: `${text.trim()}\n`, value, id: `${value.kind}/${value.metadata.name}` };
    });
}

function textOf(objects) {
  return objects.map(({ text }) => text).join('---\n');
}

function patchOf(from, to) {
  const { apiVersion, kind, metadata } = to;
  const target = { apiVersion, kind, metadata: { name: metadata.name, namespace: metadata.namespace } };
  return stringify({ ...target, ...difference(from, to) });
}

function difference(from, to, field) {
  if (from === undefined || typeof to !== 'object') return to ?? null;
  if (field === 'containers') return to.map((item, index) => ({ name: item.name, ...difference(from[index], item) }));
  if (Object.hasOwn(MERGE_KEYS, field)) return listDifference(from, to, MERGE_KEYS[field]);
  if (Array.isArray(to)) return to;
  const changed = Object.keys({ ...from, ...to }).filter((key) => !isDeepStrictEqual(from[key], to[key]));
  return Object.fromEntries(changed.map((key) => [key, difference(from[key], to[key], key)]));
}

function listDifference(from, to, key) {
  const dropped = from.filter((old) => !to.some((item) => item[key] === old[key]));
  return [
    ...to.filter((item) => !from.some((old) => isDeepStrictEqual(old, item))),
    ...dropped.map((old) => ({ [key]: old[key], $patch: 'delete' })),
  ];
}
