import { FakeClock } from '@keybound/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LOG_PATIENCE_MS, LogOutput, ORDINARY_BYTES } from './log-output.js';

/** An output whose reader takes `room` more bytes, and then fails with `code` if there is one. */
function scene(room = 0) {
  const reader = { room, code: undefined, chunks: [], text: () => Buffer.concat(reader.chunks).toString() };
  const [clock, told] = [new FakeClock(), []];
  const output = new LogOutput({
    clock,
    writeSome(bytes) {
      if (reader.room === 0 && reader.code) throw Object.assign(new Error(), { code: reader.code });
      const taken = bytes.subarray(0, Math.min(reader.room, bytes.length));
      reader.room -= taken.length;
      reader.chunks.push(taken);
      return taken.length;
    },
    onStuck: (problem) => told.push(problem),
    onRecovered: (dropped) => told.push(dropped),
  });
  return { reader, clock, told, output };
}

test('with a reader that keeps up, lines share a write and nobody waits', () => {
  const { reader, output } = scene(Infinity);
  output.write('a\n');
  output.write('b\n');
  expect(output.written()).toBe(true);
  expect(reader.chunks.map(String)).toEqual(['a\nb\n']);
});

test('whoever waits goes on once the last byte of their line is out, and not before', async () => {
  const { reader, clock, told, output } = scene(3);
  const done = [];
  for (const line of ['one\n', 'two\n']) {
    output.write(line);
    void output.written().then((isWritten) => done.push([line, isWritten]));
  }
  await clock.advance(LOG_PATIENCE_MS - 1000);
  expect(done).toEqual([]);
  reader.room = 4;
  await clock.advance(100);
  expect(done).toEqual([['one\n', true]]);
  expect(told).toEqual([]);
});

test('a line that waits too long makes the log stuck until all is written, whatever the wall clock does', async () => {
  const { reader, clock, told, output } = scene();
  output.write('one\n');
  const waiting = output.written();
  clock.jump(-3_600_000);
  await clock.advance(LOG_PATIENCE_MS + 100);
  expect(await waiting).toBe(false);
  output.write('two\n');
  reader.room = 5;
  await clock.advance(100);
  expect(output.written()).toBe(false);
  reader.room = 3;
  await clock.advance(100);
  expect([output.problem, output.written(), reader.text()]).toEqual([undefined, true, 'one\ntwo\n']);
  expect(told).toEqual([expect.stringContaining('has not been read for 5s'), 0]);
});

test.each([
  ['EPIPE', 'the reader of standard output has gone'],
  ['ENOSPC', 'is full'],
  ['EIO', 'cannot be written (EIO)'],
])('%s is reported at once and only once, and the line is finished when it passes', async (code, problem) => {
  const { reader, clock, told, output } = scene(2);
  reader.code = code;
  output.write('line\n');
  expect(output.written()).toBe(false);
  await clock.advance(2 * LOG_PATIENCE_MS);
  reader.room = Infinity;
  await clock.advance(100);
  expect(told).toEqual([expect.stringContaining(problem), 0]);
  expect(reader.text()).toBe('line\n');
});

test('while it is stuck, ordinary lines over the limit are counted and dropped, and kept ones are not', async () => {
  const { reader, clock, told, output } = scene();
  reader.code = 'EPIPE';
  output.write('first\n');
  output.written();
  for (let count = 0; count < 3000; count++) output.write(`${'x'.repeat(1023)}\n`);
  output.keep(() => output.write('revoked\n'));
  output.written();
  expect(output.backlogBytes).toBe(ORDINARY_BYTES + 'first\nrevoked\n'.length);
  reader.room = Infinity;
  await clock.advance(100);
  expect(reader.text().endsWith('x\nrevoked\n')).toBe(true);
  expect(told.at(-1)).toBe(3000 - 1024);
});

test('an ending process waits for a slow reader, and gives up on one that does not read', () => {
  const slow = scene();
  slow.output.write('last\n');
  expect(slow.output.finish(() => slow.reader.room++)).toEqual([]);
  expect(slow.reader.text()).toBe('last\n');

  const stuck = scene(2);
  let elapsedMs = 0;
  stuck.clock.monotonic = () => elapsedMs;
  stuck.output.write('last\n');
  expect(stuck.output.finish(() => (elapsedMs += 1000)).map(String)).toEqual(['st\n']);
  expect(elapsedMs).toBe(LOG_PATIENCE_MS);
});

test('however the writes are cut short, the reader gets every byte once and in order', () => {
  const steps = fc.array(fc.tuple(fc.string({ unit: 'grapheme' }), fc.nat(20)));
  fc.assert(
    fc.property(steps, (all) => {
      const { reader, output } = scene();
      for (const [line, room] of all) {
        reader.room = room;
        output.write(`${line}\n`);
        void output.written();
      }
      output.finish(() => reader.room++);
      expect([reader.text(), output.backlogBytes]).toEqual([all.map(([line]) => `${line}\n`).join(''), 0]);
    }),
  );
});
