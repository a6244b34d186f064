// Rewrites the generated files under k8s/. With --check, it lists those that are stale, and fails if there are any.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { customResourceDefinitions } from '@keybound/resources/crds';
import { stringify } from 'yaml';
import { kustomizeFiles } from './manifests/kustomize.js';
import { valuesSchema } from './manifests/values-schema.js';

const root = join(import.meta.dirname, '..');
const read = (path) => readFileSync(join(root, path), 'utf8');
const header = (source) => `# Generated from ${source} by "npm run manifests". Do not edit.\n`;

function update(path, text) {
  if (existsSync(join(root, path)) && read(path) === text) return;
  if (process.argv.includes('--check')) {
    console.error(`${path} is stale; run "npm run manifests"`);
    process.exitCode = 1;
  } else {
    writeFileSync(join(root, path), text);
  }
}

const crds = customResourceDefinitions();
const documents = crds.map((crd) => stringify(crd, { aliasDuplicateObjects: false, lineWidth: 120, version: '1.1' }));
update('k8s/base/crds.yaml', header('libs/resources') + documents.join('---\n'));

// Helm reads nothing outside the chart, so it gets copies.
update('k8s/chart/crds.json', `[\n${crds.map((crd) => JSON.stringify(crd)).join(',\n')}\n]\n`);
update('k8s/chart/monitoring/alerts.yaml', header('monitoring/') + read('monitoring/alerts.yaml'));
update('k8s/chart/monitoring/dashboard.json', read('monitoring/dashboard.json'));

update('k8s/chart/values.schema.json', `${JSON.stringify(valuesSchema, null, 2)}\n`);
for (const [path, text] of kustomizeFiles(join(root, 'k8s/chart'))) update(`k8s/${path}`, header('k8s/chart') + text);
