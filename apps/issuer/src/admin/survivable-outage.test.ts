import { accessPolicy, workloadIdentity } from '@keybound/testing';
import { parseDuration } from '@keybound/timing';
import { expect, test } from 'vitest';
import { survivableOutage } from './survivable-outage.js';

test.each([
  ['1h', '5m', [], 138, '--token-ttl 5m'],
  ['2h', '80m', [workloadIdentity('shop/cart', { ttl: '1d' })], 2388, '--token-ttl 1h20m'],
  ['1h', '80m', [], 1499, '--svid-ttl 1h'],
  ['2h', '80m', [workloadIdentity('shop/cart', { ttl: '10m' })], 239, 'the ttl of WorkloadIdentity/shop/cart'],
  ['2h', '80m', [accessPolicy('shop/cart', {}, { tokenTtl: '5s' })], 0, 'the tokenTtl of AccessPolicy/shop/cart'],
])('with certificates of %s and tokens of %s (%#)', (svid, token, resources, seconds, limitedBy) => {
  const settings = { svidTtl: parseDuration(svid), tokenTtl: parseDuration(token) };
  expect(survivableOutage(settings, resources)).toEqual({ seconds, limitedBy });
});
