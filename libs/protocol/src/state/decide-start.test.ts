import { certificatesToPem } from '@keybound/spiffe';
import { TestCa } from '@keybound/testing';
import { expect, test } from 'vitest';
import { decideStart } from './decide-start.js';

const [a, b, c] = (await Promise.all([1, 2, 3].map(() => TestCa.create()))).map(({ root }) => root.certificate);
const feed = (name, roots, sequence = 1, confirmedAt = 0) => ({
  name,
  trust: { bundle: { roots, sequence } },
  confirmedAt,
});

test.each([
  ['without state, the file counts', { given: [a] }, [a], undefined],
  [
    'the saved roots count while the file is unchanged',
    { given: [a], seen: [a], saved: [b], feeds: [feed('saved', [b])] },
    [b],
    'saved',
  ],
  [
    'a file that has changed is newer, and ends what was saved',
    { given: [b], seen: [a], saved: [a], feeds: [feed('saved', [a])] },
    [b],
    undefined,
  ],
  [
    'a file that only gains a root leaves it usable',
    { given: [a, b], seen: [a], saved: [a], feeds: [feed('saved', [a])] },
    [a, b],
    'saved',
  ],
  [
    'an old file does not bring back a dropped root',
    { given: [a], seen: [b], saved: [b], dropped: [a], feeds: [feed('saved', [b]), feed('old', [a])] },
    [b],
    'saved',
  ],
  [
    'nor do files that a full disk left behind',
    { given: [a, b], seen: [a, b], saved: [a, b], dropped: [a], feeds: [feed('saved', [a, b])] },
    [b],
    undefined,
  ],
  ['with every root dropped there is none', { given: [a], seen: [a], saved: [a], dropped: [a] }, [], undefined],
  ["the operator's feed must agree with the file", { given: [a], feeds: [feed('published', [a, c])] }, [a], undefined],
  [
    'the higher sequence wins, whatever the times',
    { given: [a], feeds: [feed('late', [a], 1, 9), feed('high', [a], 2, 0)] },
    [a],
    'high',
  ],
  [
    'the later time breaks a tie',
    { given: [a], feeds: [feed('early', [a], 1, 0), feed('late', [a], 1, 9)] },
    [a],
    'late',
  ],
  [
    'a feed that was overtaken is not used in place of its successor',
    { given: [a], seen: [a, b], saved: [a, b], feeds: [feed('saved', [a, b], 2), feed('old', [a], 1)] },
    [a],
    undefined,
  ],
  [
    "another authority's sequence does not count",
    { given: [c], seen: [a], saved: [a], feeds: [feed('saved', [a], 9), feed('new', [c], 1)] },
    [c],
    'new',
  ],
])('%s', (_name, { given, seen, saved, dropped = [], feeds = [] }, roots, name) => {
  const seenBundle = seen && certificatesToPem(seen);
  const start = decideStart({
    given,
    seenBundle,
    savedRoots: saved,
    isDropped: (root) => dropped.includes(root),
    snapshots: feeds,
  });
  expect([start.roots.map(String), start.snapshot?.name]).toEqual([roots.map(String), name]);
});
