import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FakeClock, scratchFolder } from '@keybound/testing';
import { expect, test } from 'vitest';
import { Credentials } from './credentials.js';

function kubeconfigWith(user, token = undefined) {
  const folder = scratchFolder();
  const [path, tokenFile] = [join(folder, 'kubeconfig'), join(folder, 'token')];
  const config = {
    clusters: [{ name: 'a', cluster: { server: 'https://127.0.0.1:1' } }],
    users: [
      { name: 'other', user: { tokenFile: 'absent' } },
      { name: 'a', user },
    ],
    contexts: [{ name: 'a', context: { cluster: 'a', user: 'a' } }],
    'current-context': 'a',
  };
  writeFileSync(path, JSON.stringify(config));
  if (token !== undefined) writeFileSync(tokenFile, token);
  return { path, tokenFile };
}

const sent = async (credentials) => (await credentials.options()).headers.Authorization;

test.each([
  [{ tokenFile: 'token' }, '\ufefffrom-file\r\n', 'Bearer from-file'],
  [{ tokenFile: 'token', token: 'inline' }, 'from-file', 'Bearer from-file'],
  [{ tokenFile: 'token', token: 'inline' }, undefined, 'Bearer inline'],
  [{ token: 'inline' }, 'from-file', 'Bearer inline'],
])('the user %j with the file %j sends %s', async (user, token, header) => {
  expect(await sent(await Credentials.open(kubeconfigWith(user, token).path, new FakeClock()))).toBe(header);
});

test.each([undefined, '\n', 'two words'])('a tokenFile with %j stops the start', async (token) => {
  const { path, tokenFile } = kubeconfigWith({ tokenFile: 'token' }, token);
  await expect(Credentials.open(path, new FakeClock())).rejects.toMatchObject({
    name: 'StartError',
    message: expect.stringContaining(tokenFile),
  });
});

test('a tokenFile is read again as time passes and after a refusal, and a gap keeps the last token', async () => {
  const clock = new FakeClock();
  const { path, tokenFile } = kubeconfigWith({ tokenFile: 'token' }, 'first');
  const credentials = await Credentials.open(path, clock);
  expect(await sent(credentials)).toBe('Bearer first');
  writeFileSync(tokenFile, 'second');
  clock.jump(-3_600_000);
  await clock.advance(10_000);
  expect(await sent(credentials)).toBe('Bearer second');
  writeFileSync(tokenFile, 'third');
  credentials.expire();
  expect(await sent(credentials)).toBe('Bearer third');
  rmSync(tokenFile);
  await clock.advance(10_000);
  expect(await sent(credentials)).toBe('Bearer third');
});
