import { expect, test } from 'vitest';
import { formatAddress, peerAddress } from './listen.js';
import { address } from './settings/values.js';

test.each([':8081', '[::]:8081', '0.0.0.0:8081', 'localhost:1'])('%s is shown as it was given', (text) => {
  expect(formatAddress(address.parse(text))).toBe(text);
});

test.each([
  ['::ffff:10.0.0.1', '10.0.0.1'],
  ['10.0.0.1', '10.0.0.1'],
  ['fd00::ffff:1', 'fd00::ffff:1'],
  ['::ffff:1', '::ffff:1'],
  [undefined, undefined],
])('the peer %s is known as %s', (remoteAddress, expected) => {
  expect(peerAddress({ remoteAddress })).toBe(expected);
});
