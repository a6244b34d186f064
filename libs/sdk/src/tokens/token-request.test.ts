import { workloadId } from '@keybound/testing';
import { expect, test } from 'vitest';
import { tokenRequest } from './token-request.js';

const INVOICES = workloadId('billing/invoices');

test.each([
  ['https://user:hunter2@invoices.example', {}, /must be the service's SPIFFE ID.*identity\.fetch\(id\)\(url\)/],
  ['hunter2', {}, /must be the service's SPIFFE ID.*starts with spiffe:/],
  [INVOICES, { scope: ['read'] }, /unknown option "scope"/],
  [INVOICES, { scopes: ['read write'] }, /without spaces/],
  [INVOICES, { scopes: [] }, /scopes is empty/],
  [INVOICES, { scopes: [], dpop: true }, /scopes is empty/],
  [INVOICES, { scopes: [' '] }, /without spaces/],
  [INVOICES, { scopes: '' }, /must be a list/],
  [INVOICES, { scopes: null }, /must be a list/],
  [INVOICES, [], /must be an object/],
  [INVOICES, '', /must be an object/],
  [INVOICES, { onBehalfOf: undefined }, /give it callerOf\(request\), or leave it out/],
  [INVOICES, { onBehalfOf: { subject: 'ann' } }, /not a copy/],
])('%s with %j is a TypeError that says what to do', (audience, options, message) => {
  const attempt = () => tokenRequest(audience, options);
  expect(attempt).toThrow(TypeError);
  expect(attempt).toThrow(message);
  expect(attempt).not.toThrow('hunter2');
});
