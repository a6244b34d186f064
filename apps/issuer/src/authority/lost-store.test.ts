import { expect, test } from 'vitest';
import { whyNoNewAuthority } from './lost-store.js';

const NONE = { store: 'SQLite in /d', hadKeys: false, file: undefined, objects: [] };

test('an authority is created where nothing shows an earlier one', () => {
  expect(whyNoNewAuthority(NONE)).toBeUndefined();
});

test.each([
  [{ file: '/d/bundle.pem' }, /keybound restore.*new authority.*: delete \/d\/bundle.pem, and.*operations.md$/],
  [{ objects: ['the ConfigMap a/b'] }, /keybound restore.*: stop the operator, delete the ConfigMap a\/b, and/],
  [{ file: 'f', objects: ['x', 'y'] }, /delete x and y and f, and.*kubernetes-recovery.md$/],
  [{ file: 'f' }, /uses SQLite in \/d: if the authority is stored elsewhere, correct that setting/],
  [{ hadKeys: true }, /emptied while this issuer ran.*restore/],
])('%j refuses, and names the ways on', (traces, message) => {
  expect(whyNoNewAuthority({ ...NONE, ...traces })).toMatch(message);
});
