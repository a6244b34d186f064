import { ApiError, CONFIG_MAPS, SECRETS } from '@keybound/kubernetes';
import { FakeClock } from '@keybound/testing';
import { MINUTE, SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { WorkQueue } from '../runtime/work-queue.js';
import { mountsOf, PodRefresher, urgentMark } from './pod-refresher.js';

const pod = (name, secretName = 'tls') => ({ metadata: { name }, spec: { volumes: [{ secret: { secretName } }] } });

/** A refresher before an API server that gives one pod to a page. `refuse` may throw for `list` or a pod's name. */
function scene(pods, refuse = () => undefined) {
  const clock = new FakeClock();
  const [start, patched, events] = [clock.now(), [], []];
  const client = {
    async list(_, query) {
      refuse('list');
      const index = Number(query.continue);
      return { items: [pods[index]], metadata: { continue: index + 1 < pods.length ? String(index + 1) : '' } };
    },
    async patch(_, { metadata: { name } }) {
      refuse(name);
      patched.push(`${name} at ${Math.round((clock.now() - start) / SECOND)}`);
    },
  };
  let queue;
  const controllers = {
    queue: (_name, _needs, reconcile) => (queue = new WorkQueue({ reconcile, clock, concurrency: 1, onResult() {} })),
    onTermEnd() {},
  };
  const reporter = { warn: async (_resource, _object, { message }) => events.push(message) };
  const refresher = new PodRefresher({ warn() {} }, clock, client, reporter, controllers);
  queue.start();
  const notice = (annotations = urgentMark(start), resource = SECRETS) =>
    refresher.notice(resource, { metadata: { namespace: 'a', name: 'tls', annotations } });
  const pass = async (seconds) => {
    for (let tick = 0; tick < seconds * 4; tick++) {
      await new Promise(setImmediate);
      await clock.advance(SECOND / 4);
    }
  };
  return { start, notice, pass, patched, events };
}

test.each([
  [{ secret: { secretName: 'a' } }, ['Secret/a']],
  [{ configMap: { name: 'a' } }, ['ConfigMap/a']],
  [
    { projected: { sources: [{ secret: { name: 'a' } }, { configMap: { name: 'b' } }, {}] } },
    ['Secret/a', 'ConfigMap/b'],
  ],
  [{ projected: {} }, []],
  [{ emptyDir: {} }, []],
])('the volume %j mounts %j', (volume, mounts) => {
  expect(mountsOf({ volumes: [volume] })).toEqual(mounts);
});

test('pods on every page are annotated three times for a mark, however often it is seen', async () => {
  const { notice, pass, patched } = scene([pod('a'), pod('other', 'else'), pod('b')]);
  for (let round = 0; round < 10; round++) {
    notice();
    await pass(20);
  }
  expect(patched).toEqual(['a at 0', 'b at 0', 'a at 2', 'b at 2', 'a at 10', 'b at 10']);
});

test.each([
  ['no mark', () => [{}]],
  ['an old mark', (now) => [urgentMark(now - 3 * MINUTE)]],
  ['a mark in the far future', (now) => [urgentMark(now + 3 * MINUTE)]],
  ['a mark that is no date', () => [{ 'keybound.dev/urgent-change-at': 'soon' }]],
  ['a ConfigMap of the same name', (now) => [urgentMark(now), CONFIG_MAPS]],
])('no pod is annotated for %s', async (_, seen) => {
  const { start, notice, pass, patched } = scene([pod('a')]);
  notice(...seen(start));
  await pass(15);
  expect(patched).toEqual([]);
});

test.each([
  ['list', 403, 0, [/cannot list pods.*Let it list and patch pods/]],
  ['a', 403, 3, [/cannot annotate pods.*Let it list and patch pods/]],
  ['a', 500, 3, [/cannot annotate pods.*log says why/]],
  ['a', 404, 3, []],
])('a refusal of %s with %i is reported at most once, and stops no other pod', async (what, code, writes, messages) => {
  const { notice, pass, patched, events } = scene([pod('a'), pod('b')], (request) => {
    if (request === what) throw new ApiError(code, 'no');
  });
  notice();
  await pass(15);
  expect(patched).toHaveLength(writes);
  expect(events).toEqual(messages.map((message) => expect.stringMatching(message)));
});

test('a flood of marks is slowed to a round in five seconds, and its last is still acted on', async () => {
  const { start, notice, pass, patched } = scene([pod('a')]);
  for (let second = 0; second < 100; second++) {
    notice(urgentMark(start + second * SECOND));
    await pass(1);
  }
  await pass(30);
  const times = patched.map((line) => Number(line.split(' at ')[1]));
  expect(times.slice(0, 8)).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  expect(times.filter((time) => time >= 50 && time < 100)).toHaveLength(10);
  expect(times.filter((time) => time >= 100)).toHaveLength(3);
});

test('a list that fails for a while costs no round', async () => {
  let failures = 3;
  const { notice, pass, patched } = scene([pod('a')], (request) => {
    if (request === 'list' && failures-- > 0) throw new ApiError(0, 'away');
  });
  notice();
  await pass(30);
  expect(patched).toHaveLength(3);
});
