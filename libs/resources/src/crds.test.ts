import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { customResourceDefinitions } from './crds.js';

test('the committed CRDs are what the schemas generate; "npm run manifests" rewrites it', () => {
  const committed = parseAllDocuments(readFileSync(new URL('../../../k8s/base/crds.yaml', import.meta.url), 'utf8'));
  expect(committed.map((document) => document.toJS())).toEqual(customResourceDefinitions());
});
