import { expect, test } from 'vitest';
import { withinMemory } from './large-apply.js';

const MIB = 2 ** 20;
const documents = (count, bytes) => Array(count).fill('x'.repeat(bytes));

test('a small apply is tried with no memory to spare', () => {
  expect([...withinMemory(documents(4, MIB), () => ({ heap: 0, total: 0 }))]).toHaveLength(4);
});

test('a large apply that fits is read whole, and lets go of each document', () => {
  const list = documents(5, MIB);
  expect(Array.from(withinMemory(list), ({ length }) => length)).toEqual(Array(5).fill(MIB));
  expect(list.join('')).toBe('');
});

test.each([
  ['the heap', documents(100, MIB), { heap: 200 * MIB, total: Infinity }, 'MiB of heap, and the issuer has 200 MiB'],
  ['the container', documents(100, MIB), { heap: Infinity, total: 300 * MIB }, 'MiB of memory'],
  ['the heap by its number of resources', documents(100_000, 100), { heap: 50 * MIB, total: Infinity }, 'of heap'],
])('an apply that would overflow %s is refused', (_, list, free, words) => {
  const refusal = expect.objectContaining({ reason: 'too_large', message: expect.stringContaining(words) });
  expect(() => withinMemory(list, () => free)).toThrow(refusal);
});
