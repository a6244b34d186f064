// What every server shares, on each kind of standard output.
import { join } from 'node:path';
import { eventually, TestProcess } from '@keybound/testing';
import { test } from 'vitest';

const SERVER = `
  import { createLogger, createRegistry, degraded, Health, logOutputOf, OpsServer, runUntilSignalled } from '@keybound/daemon';
  const log = createLogger('test', 'info');
  await runUntilSignalled(async () => {
    const ops = new OpsServer(createRegistry(), new Health().add('log', () => degraded(logOutputOf(log).problem)), log);
    const { port } = await ops.listen({ host: '127.0.0.1', port: 0 });
    for (let count = 0; count < 2000; count++) log.info('x'.repeat(1000));
    process.getBuiltinModule('fs').writeSync(3, JSON.stringify({ msg: 'listening', port }) + '\\n');
    return ops;
  }, log);
  process.exit(0);`;

/** `ends` is Python for the two ends of a stream. The server itself keeps the reader's end, and never reads it. */
function serve(ends, then = '') {
  const wrapper = `import os, pty, socket, sys
reader, writer = ${ends}
os.set_inheritable(os.dup2(reader, 20), True)
writer = os.dup2(writer, 21)
os.set_inheritable(os.dup2(1, 3), True)
os.dup2(writer, 1)
${then}
os.execv(sys.argv[1], sys.argv[1:])`;
  const args = ['-c', wrapper, process.execPath, '--input-type=module', '--eval', SERVER];
  return new TestProcess('python3', args, { cwd: join(import.meta.dirname, '../../..') });
}

const SOCKETS = '[end.detach() for end in socket.socketpair()]';
const [NOT_READ, GONE] = ['standard output has not been read', 'the reader of standard output has gone'];

test.concurrent.for([
  ['a pipe that is not read', ['os.pipe()'], NOT_READ],
  ['a socket that is not read', [SOCKETS], NOT_READ],
  ['a terminal that is not read', ['pty.openpty()'], NOT_READ],
  ['a pipe without a reader', ['os.pipe()', 'os.close(20)'], GONE],
  ['a socket without a reader', [SOCKETS, 'os.close(20)'], GONE],
  ['a full device', ["0, os.open('/dev/full', os.O_WRONLY)"], 'the disk that holds standard output is full'],
])('with %s a server says so, answers its probes and stops on SIGTERM', async ([, stream, cause], { expect }) => {
  const server = serve(...stream);
  const { port } = await server.logged('listening');
  const get = async (path) => (await fetch(`http://127.0.0.1:${port}${path}`)).text();
  expect(await get('/healthz')).toBe('ok\n');
  await eventually(async () => expect(await get('/readyz')).toContain(cause), 60_000);
  const { status, stderr } = await server.stop();
  expect(status).toBe(0);
  expect(stderr).toContain(`keybound: cannot write the log: ${cause}`);
});

test.concurrent('so it does with standard error on the same unread socket', async ({ expect }) => {
  const server = serve(SOCKETS, 'os.dup2(1, 2)');
  await server.logged('listening');
  expect(await server.stop()).toMatchObject({ status: 0 });
});
