import { certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { TestCa, workloadId, workloadIdentity } from '@keybound/testing';
import { expect, test } from 'vitest';
import { describeChange } from './resource-change.js';

const { svid, privateKey } = await (await TestCa.create()).issue(workloadId('shop/cart'));
const [certificates, key] = [certificatesToPem(svid.chain), privateKeyToPem(privateKey)];
const { d, ...publicJwk } = privateKey.export({ format: 'jwk' });

test('a new resource is given whole, and an edit also names what each changed field was', () => {
  const before = workloadIdentity('shop/cart', { ttl: '1h', secretName: 'cart' });
  const after = workloadIdentity('shop/cart', { ttl: '2h', dnsNames: ['cart.shop.svc'] });
  expect(describeChange(undefined, before)).toEqual({ document: before });
  expect(describeChange(before, after)).toEqual({
    document: after,
    previous: { ttl: '1h', secretName: 'cart', dnsNames: null },
  });
});

test.each([
  ['after the certificates', certificates + key, certificates],
  ['in a comment', certificates + key.replace(/^/gm, '# '), certificates],
  ['with its line breaks spelled out', (key + certificates).replaceAll('\n', '\\n'), certificates],
  ['in a JWK', JSON.stringify({ keys: [{ ...publicJwk, d }] }), JSON.stringify({ keys: [publicJwk] })],
  ['alone', key, expect.stringContaining('withheld')],
])('a private key %s is left out of the new value and the old', (_, text, shown) => {
  const [pasted, empty] = [{ spec: { bootstrapBundle: text } }, { spec: {} }];
  expect(describeChange(empty, pasted).document.spec).toEqual({ bootstrapBundle: shown });
  expect(describeChange(pasted, empty).previous).toEqual({ bootstrapBundle: shown });
});
