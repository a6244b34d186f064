import { expect, test } from 'vitest';
import { ACCEPTED, REFUSED } from '../../../test/fixtures/secret-options.js';
import { parseResource } from './resource.js';
import { forIssuer } from './workload-identity.js';

const parse = (spec) =>
  parseResource(
    JSON.parse(
      JSON.stringify({
        apiVersion: 'keybound.dev/v1alpha1',
        kind: 'WorkloadIdentity',
        metadata: { name: 'a' },
        spec: { serviceAccountName: 'a', secretName: 'tls', ...spec },
      }),
    ),
  );

test.each(ACCEPTED)('%s is accepted, and is kept from the issuer', (_, spec) => {
  const { resource } = parse(spec);
  expect(resource.spec).toMatchObject(spec);
  expect(forIssuer(resource)).toEqual(parse({}).resource);
});

test.each(REFUSED)('%s is refused', (_, spec, field) => {
  expect(parse(spec).problems).toEqual([{ field: expect.stringContaining(field), message: expect.any(String) }]);
});
