import { once } from 'node:events';
import { Bundle } from '@keybound/spiffe';
import { FakeClock, TestCa } from '@keybound/testing';
import { HOUR, SECOND } from '@keybound/timing';
import { describe, expect, test } from 'vitest';
import { ca, CLIENT, echoClient, SERVER, serveGrpc, serveHttps, workload } from './sdk-rig.js';

const next = await TestCa.create();
const both = new Bundle(ca.bundle.trustDomain, [...ca.bundle.roots, ...next.bundle.roots]);

/** Each starts a transfer that does not end by itself, and gives a function that says whether it still flows. */
const TRANSFERS = {
  async 'a download'(client, server) {
    let sending;
    const { port } = await serveHttps(server, { handler: (_, response) => (sending = response).flushHeaders() });
    const reader = (await client.fetch(SERVER)(`https://127.0.0.1:${port}/`)).body.getReader();
    return () => (
      sending.write('more'),
      reader.read().then(
        ({ done }) => !done,
        () => false,
      )
    );
  },
  async 'a stream'(client, server) {
    const call = echoClient(client, (await serveGrpc(server)).port).chat();
    const cut = once(call, 'error').then(() => false);
    const flows = () => (
      call.write({}),
      Promise.race([
        cut,
        once(call, 'data').then(
          () => true,
          () => false,
        ),
      ])
    );
    expect(await flows()).toBe(true);
    return flows;
  },
};

describe.each(Object.keys(TRANSFERS))('%s', (kind) => {
  describe.each(['server', 'client'])('whose %s hears of the roots', (side) => {
    test.each([
      ['is cut when its root is dropped beside another', 0, [both, next.bundle], false],
      ['is cut when all roots are replaced, even after its certificate has expired', 2 * HOUR, [next.bundle], false],
      ['goes on while a new root is published', 0, [both], true],
      ['goes on when its root is retired as its certificate expires', HOUR - 5 * SECOND, [both, next.bundle], true],
    ])('%s', async (_, laterMs, bundles, isFlowing) => {
      const clock = new FakeClock();
      const [client, server] = await Promise.all([CLIENT, SERVER].map((id) => workload(id, { clock })));
      const flows = await TRANSFERS[kind](client.identity, server.identity);
      clock.jump(Date.now() + laterMs - clock.now());
      for (const bundle of bundles) ({ client, server })[side].trust(bundle);
      await clock.advance(SECOND);
      expect(await flows()).toBe(isFlowing);
    });
  });
});
