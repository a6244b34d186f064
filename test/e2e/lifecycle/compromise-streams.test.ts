import { once } from 'node:events';
import { allowAny } from '@keybound/sdk';
import { eventually, workloadId, workloadIdentity } from '@keybound/testing';
import { requireToken } from '@keybound/verify/https';
import { expect, onTestFinished, test } from 'vitest';
import { identityOf } from '../../integration/federation/scene.js';
import { caJson, keyChanges, startIssuer } from './authority-support.js';

test('a download that has outlived its token goes on through a root rotation, and is cut by a compromise', async () => {
  const issuer = await startIssuer({ args: ['--refresh-hint', '1s', '--token-ttl', '5s'] });
  await issuer.apply(workloadIdentity('billing/payments'));
  const [client, service] = await Promise.all(
    ['shop/checkout', 'billing/payments'].map((name) => identityOf(issuer, name)),
  );
  for (const identity of [client, service]) identity.onError(() => undefined);
  const ends = { strict: [], outliving: [] };
  let sending;
  const handler = requireToken(service.verifier, {}, (_, response, caller) => {
    service.verifier.watch(caller, ({ code }) => ends.strict.push(code));
    service.verifier.watch(caller, ({ code }) => ends.outliving.push(code), { outliveToken: true });
    (sending = response).flushHeaders();
  });
  const server = service.createHttpsServer(handler, allowAny());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const { body } = await client.fetch(workloadId('billing/payments'))(`https://127.0.0.1:${server.address().port}/`);
  const reader = body.getReader();

  await caJson(issuer, 'rotate');
  await eventually(
    () => expect([keyChanges(issuer, 'root', 'retiring').length, ends.strict]).toEqual([1, ['expired']]),
    60_000,
  );
  sending.write('more');
  expect([(await reader.read()).done, ends.outliving]).toEqual([false, []]);

  const cut = expect(reader.read()).rejects.toThrow();
  await caJson(issuer, 'rotate', '--compromised', '--wait', '0s');
  await cut;
  await eventually(() => expect(ends.outliving).toEqual(['unknown_key']));
});
