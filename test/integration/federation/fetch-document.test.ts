import { TestCa } from '@keybound/testing';
import { systemClock } from '@keybound/timing';
import { expect, test } from 'vitest';
import { endpointCheck, webCheck } from '../../../apps/issuer/src/federation/endpoint-check.js';
import { fetchDocument } from '@keybound/protocol/discovery';
import { pemOf, serveDocuments } from './scene.js';

const ENDPOINT = 'spiffe://partner.example/bundle-server';
const [ca, stranger] = await Promise.all([TestCa.create('partner.example'), TestCa.create('partner.example')]);
const web = webCheck(pemOf(ca));
const spiffe = endpointCheck(
  { bundleEndpointProfile: 'https_spiffe', endpointSpiffeId: ENDPOINT },
  ca.bundle,
  systemClock,
);

const serve = async (answer, { id = ENDPOINT, by = ca, dnsNames = ['localhost'] } = {}) =>
  serveDocuments(await by.issue(id, { dnsNames }), by.bundle.roots, answer);
const redirectTo = (location) => (_, response) => response.writeHead(302, { location }).end();

test('https_web goes by the host name, and https_spiffe by the ID', async () => {
  const otherHost = await serve({}, { dnsNames: ['other.example'] });
  await expect(fetchDocument(otherHost.url, web)).rejects.toMatchObject({ code: 'ERR_TLS_CERT_ALTNAME_INVALID' });
  expect(await fetchDocument(otherHost.url, spiffe)).toBe('{}');

  const otherId = await serve({}, { id: 'spiffe://partner.example/workload' });
  await expect(fetchDocument(otherId.url, spiffe)).rejects.toMatchObject({ code: 'unexpected_peer' });
  expect(otherId.requests).toBe(0);
  expect(await fetchDocument(otherId.url, web)).toBe('{}');
});

test.each([
  ['https_web', web],
  ['https_web with the public CAs', webCheck(undefined)],
  ['https_spiffe', spiffe],
])("%s refuses another CA's certificate", async (_, check) => {
  await expect(fetchDocument((await serve({}, { by: stranger })).url, check)).rejects.toThrow(/certificate/);
});

test('a redirect is followed, and its target is held to the same check', async () => {
  const [good, bad] = [await serve(['moved']), await serve({}, { id: 'spiffe://partner.example/workload' })];
  expect(await fetchDocument((await serve(redirectTo(good.url))).url, spiffe)).toBe('["moved"]');
  await expect(fetchDocument((await serve(redirectTo(bad.url))).url, spiffe)).rejects.toThrow('not the one expected');
});

test.each(['http://', 'https://user:secret@'])('a redirect to %s is refused', async (start) => {
  const target = await serve({});
  const { url } = await serve(redirectTo(target.url.replace('https://', start)));
  await expect(fetchDocument(url, web)).rejects.toThrow('not https://, or that has a user name');
});

test.each([
  ['a loop of redirects', redirectTo('/again'), 'more than 3 redirects'],
  ['an error', (_, response) => response.writeHead(500).end('{"keys":[]}'), 'status 500'],
  ['a large answer', (_, response) => response.end(' '.repeat(300_000)), 'larger than 256 KiB'],
  ['an answer that never ends', (_, response) => response.write('{'), 'within 5s'],
  ['an answer that is cut short', (request, response) => response.write('{}', () => request.socket.destroy()), 'abort'],
])('%s fails', async (_, answer, message) => {
  await expect(fetchDocument((await serve(answer)).url, web)).rejects.toThrow(message);
});
