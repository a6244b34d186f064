import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { planBackup } from './backup-folder.js';

const NOW = Date.parse('2030-01-02T03:04:05.678Z');
const backup = (number: number, year = 2029) =>
  `keybound-${String(number).padStart(6, '0')}-${year}0102T030405Z.backup`;
const killed = `${backup(3)}.${randomUUID()}.tmp`;

test.each([
  ['an empty folder', [], 2, { next: 1 }],
  ['room for one more', [backup(1)], 2, { next: 2 }],
  ['a full folder', [backup(2), backup(1), backup(3)], 2, { next: 4, surplus: [backup(2), backup(1)] }],
  ['only one to keep', [backup(7)], 1, { next: 8, surplus: [backup(7)] }],
  ['one that a wrong clock dated', [backup(1, 2099), backup(2)], 2, { next: 3, surplus: [backup(1, 2099)] }],
  ['a seventh digit', [backup(999_999), backup(1e6)], 2, { next: 1e6 + 1, surplus: [backup(999_999)] }],
  ['what a killed run left', [backup(2), killed], 2, { next: 4, unfinished: [killed] }],
  ['files of others', ['lost+found', 'keybound.backup', `${backup(5)}.gz`], 1, { next: 1 }],
])('with %s', (_, names, keep, { next, ...removed }) => {
  expect(planBackup(names, keep, NOW)).toEqual({ name: backup(next, 2030), unfinished: [], surplus: [], ...removed });
});
