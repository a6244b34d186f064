import { once } from 'node:events';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { CONFIG_MAPS, KubernetesClient, SECRETS } from '@keybound/kubernetes';
import { eventually, scratchFolder, TcpProxy } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { describe, test } from 'vitest';
import { Informer } from '../../../../apps/operator/src/runtime/informer.js';
import { LeaderElection } from '../../../../apps/operator/src/runtime/leader-election.js';
import { cluster } from './shared-mesh.js';

/** A client whose network the test can break. */
async function behindProxy({ onTestFinished }) {
  const proxy = await TcpProxy.to(Number(new URL(cluster.server).port));
  const kubeconfig = join(scratchFolder(), 'kubeconfig');
  const direct = await readFile(cluster.kubeconfig, 'utf8');
  await writeFile(kubeconfig, direct.replace(cluster.server, `https://127.0.0.1:${proxy.port}`));
  const client = await KubernetesClient.open(kubeconfig);
  onTestFinished(() => [client, proxy].forEach((part) => part.close()));
  return { proxy, client };
}

/** Follows the Secrets that have the label, until `stop`. */
function follow(client, label, keep = (object) => object) {
  const [errors, term] = [[], new AbortController()];
  const informer = new Informer(
    { resources: [SECRETS], selector: { labelSelector: label }, keep },
    { client, watchTimeoutMs: 60_000, onError: (_, error) => errors.push(error.message), onRecovery: () => undefined },
  );
  const running = informer.run(term.signal, () => undefined);
  return { informer, errors, stop: () => Promise.all([running, term.abort()]) };
}

describe.concurrent('the runtime', () => {
  test('no write lands on an object that has changed since it was seen', async ({ expect }) => {
    const client = await KubernetesClient.open(cluster.kubeconfig);
    const seen = await client.create(CONFIG_MAPS, 'default', { metadata: { generateName: 'guarded-' } });
    const current = await client.patch(CONFIG_MAPS, seen, { data: { a: 'é' } });
    await expect(client.patch(CONFIG_MAPS, seen, { data: { a: 'b' } })).rejects.toMatchObject({ code: 409 });
    await expect(client.replace(CONFIG_MAPS, seen)).rejects.toMatchObject({ code: 409 });
    await expect(client.delete(CONFIG_MAPS, seen)).rejects.toMatchObject({ code: 409 });
    await client.delete(CONFIG_MAPS, current);
    expect(await client.get(CONFIG_MAPS, seen.metadata)).toBeUndefined();
    client.close();
  });

  test.skipIf(TestCluster.external)(
    "a kubeconfig's tokenFile is sent, and read again when it is refused",
    async ({ expect }) => {
      const config = JSON.parse(await readFile(cluster.kubeconfig, 'utf8'));
      const [
        {
          user: { token },
        },
      ] = config.users;
      config.users[0].user = { tokenFile: 'token' };
      const folder = scratchFolder();
      await writeFile(join(folder, 'kubeconfig'), JSON.stringify(config));
      await writeFile(join(folder, 'token'), 'outdated');
      const client = await KubernetesClient.open(join(folder, 'kubeconfig'));
      const ask = () => client.get(SECRETS, { namespace: 'default', name: 'absent' });
      await expect(ask()).rejects.toMatchObject({ code: 401 });
      await writeFile(join(folder, 'token'), `${token}\n`);
      expect(await ask()).toBeUndefined();
      client.close();
    },
  );

  test('an object that cannot be read counts as absent, and hides no other', async ({ expect }) => {
    const client = await KubernetesClient.open(cluster.kubeconfig);
    const create = (name) => client.create(SECRETS, 'default', { metadata: { name, labels: { trial: '' } } });
    await create('bad-listed');
    const { informer, errors, stop } = follow(client, 'trial', ({ metadata: { name } }) => {
      if (name.startsWith('bad')) throw new Error('no');
      return name;
    });
    await eventually(() => expect(informer.synced).toBe(true));
    for (const name of ['bad-watched', 'good']) await create(name);
    await eventually(() => expect([...informer.keys()]).toEqual(['default/good']));
    expect(errors).toEqual(['listed', 'watched'].map((how) => expect.stringContaining(`default/bad-${how}`)));
    await stop();
    client.close();
  });

  describe.skipIf(TestCluster.external)('on a broken network', () => {
    const absent = { namespace: 'default', name: 'absent' };

    test('connections that went silent together cost one timeout, not one each', async (context) => {
      const { proxy, client } = await behindProxy(context);
      await Promise.all([1, 2, 3].map(() => client.get(SECRETS, absent)));
      proxy.stall();
      await context.expect(client.get(SECRETS, absent)).rejects.toThrow('no answer in time');
      context.expect(await client.get(SECRETS, absent)).toBeUndefined();
    });

    test('a list that has stalled does not hold up the end of a term', { timeout: 30_000 }, async (context) => {
      const { proxy, client } = await behindProxy(context);
      await client.get(SECRETS, absent);
      proxy.stall();
      const { errors, stop } = follow(client, 'absent');
      await setImmediate();
      await stop();
      context.expect(errors).toEqual([]);
    });

    test('a leader that is cut off stands down before another takes over', async (context) => {
      const { proxy, client } = await behindProxy(context);
      const direct = await KubernetesClient.open(cluster.kubeconfig);
      const [history, closing] = [[], new AbortController()];
      const stand = (client, candidate) => {
        const lease = { namespace: 'default', name: 'trial' };
        const election = new LeaderElection(client, { lease, candidate, durationMs: 6000, onError: () => undefined });
        return election.run(closing.signal, async (term) => {
          history.push(`${candidate} leads`);
          if (!term.aborted) await once(term, 'abort');
          history.push(`${candidate} stands down`);
        });
      };
      const running = [stand(client, 'first')];
      await eventually(() => context.expect(history).toContain('first leads'));
      running.push(stand(direct, 'second'));
      proxy.cut();
      await eventually(() => context.expect(history).toContain('second leads'), 30_000);
      context.expect(history.slice(0, 3)).toEqual(['first leads', 'first stands down', 'second leads']);
      closing.abort();
      await Promise.all(running);
      direct.close();
    });
  });
});
