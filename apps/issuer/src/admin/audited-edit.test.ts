import { expect, test } from 'vitest';
import { auditedEdit } from './audited-edit.js';

const [works, fails] = [async () => 'done', () => Promise.reject(new Error('failed'))];

test.each([
  ['is committed', works, works, 'done', ['authority changed']],
  ['is refused before its commit', fails, works, 'failed', []],
  ['is not confirmed', works, fails, 'failed', ['authority change unconfirmed']],
])('the audit lines of an edit that %s', async (_, edit, commit, outcome, events) => {
  const lines = [];
  const authority = { edit: (work) => work().then(commit) };
  const audit = { record: (event, caller, fields) => lines.push([event, caller, fields]) };
  const result = auditedEdit(authority, audit, { caller: 'ann', action: 'rotate root', edit });
  expect(await result.catch(({ message }) => message)).toBe(outcome);
  expect(lines).toEqual(events.map((event) => [event, 'ann', { action: 'rotate root' }]));
});
