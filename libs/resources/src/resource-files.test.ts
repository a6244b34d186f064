import { accessPolicy, workloadIdentity } from '@keybound/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseDocument, stringify } from 'yaml';
import { readJsonDocuments } from './json-documents.js';
import { parseResourceFiles } from './resource-files.js';
import { readYamlDocuments } from './yaml-documents.js';

const identity = workloadIdentity('shop/checkout');
const policy = accessPolicy('billing/payments', { 'shop/checkout': ['read'] });
const list = (...items: unknown[]) => ({ apiVersion: 'v1', kind: 'List', metadata: { resourceVersion: '' }, items });
const HEAD = 'apiVersion: keybound.dev/v1alpha1\nkind: AccessPolicy\nmetadata: { name: a }\n';

function parse(...texts: string[]) {
  const result = parseResourceFiles(texts.map((text, index) => ({ name: 'ab'.charAt(index), text })));
  return 'problems' in result ? result.problems : result.found.map(({ resource }) => resource);
}

test.each([
  ['several documents', `${stringify(identity)}---\n${stringify(policy)}`],
  ['empty documents', `---\n# none\n---\n${stringify(identity)}...\n---\n---\n${stringify(policy)}---\n`],
  ['a List', stringify(list(identity, policy))],
  ['a List in JSON', JSON.stringify(list(identity, policy), null, '\t')],
  ['JSON objects in a row', `${JSON.stringify(identity)}\n${JSON.stringify(policy)}\n`],
  ['JSON between YAML separators', `${JSON.stringify(identity)}\n---\n${JSON.stringify(policy)} # note`],
  ['flow-style YAML', stringify(list(identity, policy), { collectionStyle: 'flow' })],
  [
    'typed and empty lists',
    `${stringify({ kind: 'WorkloadIdentityList', items: [identity] })}---\nkind: List\nitems:\n---\n${stringify(policy)}`,
  ],
])('reads %s', (_, text) => {
  expect(parse(text)).toEqual([identity, policy]);
});

test('follows aliases and merge keys', () => {
  const rules = `[&a { from: "spiffe://a/x", scopes: &s [r] }, { <<: *a, from: "spiffe://a/y" }, { from: "spiffe://a/z", scopes: *s }]`;
  expect(parse(`${HEAD}spec: { serviceAccountName: a, allow: ${rules} }`)).toMatchObject([
    { spec: { allow: ['x', 'y', 'z'].map((name) => ({ from: `spiffe://a/${name}`, scopes: ['r'] })) } },
  ]);
});

test('an alias means the anchor before it, even when that name is used again', () => {
  const [document] = readYamlDocuments('[&x 1, &list [*x, &y 1], &x 2, &y 2, *list, *x, *y]');
  expect(document?.value).toEqual([1, [1, 1], 2, 2, [1, 1], 2, 2]);
});

test('the JSON and YAML readers agree with JSON.parse', () => {
  const key = fc.string().filter((text) => text !== '<<');
  fc.assert(
    fc.property(fc.dictionary(key, fc.jsonValue({ maxDepth: 4 })), (value) => {
      const text = JSON.stringify(value, null, 1);
      const expected = [{ number: 1, line: 1, value: JSON.parse(text) }];
      expect(readJsonDocuments(text)).toEqual(expected);
      expect([...readYamlDocuments(text)]).toEqual(expected);
    }),
  );
});

test('each problem names its file, document and field', () => {
  const badTtl = workloadIdentity('shop/cart', { ttl: 'soon' });
  const badRule = accessPolicy('billing/payments', { 'http://x': [] });
  expect(
    parse(`${stringify(identity)}---\n${stringify(badTtl)}`, JSON.stringify(list(policy, badRule, identity))),
  ).toEqual([
    expect.stringMatching(/^a, document 2 \(line 9\), spec\.ttl: must be a duration/),
    'b, document 1 (line 1), items[1].spec.allow[0].from: a SPIFFE ID starts with spiffe://',
    'b, document 1 (line 1), items[2].metadata.name: WorkloadIdentity/shop/checkout is also in a, document 1 (line 1)',
  ]);
});

const laughs = [...Array(30).keys()].map((n) => `a${n + 1}: &a${n + 1} [*a${n}, *a${n}]`).join('\n');

test.each([
  ['a repeated YAML key', `${HEAD}spec:\n  allow: []\n  "allow": []`, '(line 6), spec.allow: is given twice'],
  ['a missing separator', HEAD + HEAD, '(line 4), apiVersion: is given twice'],
  ['a repeated JSON key', '{"a": [0, {"b": "\\"",\n"\\u0062": 2}]}', '(line 2), a[1].b: is given twice'],
  ['broken YAML', '---\n---\na: 1\n\tb: 2', 'document 2 (line 4): is not valid YAML'],
  ['JSON that is cut short', '{"kind": "List", "items": [', 'is not valid YAML'],
  ['a Markdown fence', `\`\`\`yaml\n${HEAD}\`\`\``, 'remove the Markdown fence'],
  ['a JavaScript comment', `// note\n${JSON.stringify(identity, null, 2)}`, 'a comment starts with "#"'],
  [
    'a non-breaking space',
    HEAD.replace('kind: ', 'kind:\u00a0'),
    '(line 2): is not valid YAML: the line has a non-breaking',
  ],
  ['a number for a name', `${HEAD}spec: { serviceAccountName: 1, allow: [] }`, 'must be text; put quotes around it'],
  ['one rule for a list', `${HEAD}spec: { serviceAccountName: a, allow: {} }`, 'spec.allow: must be a list'],
  ['an empty field', `${HEAD}spec:`, 'spec: has no value'],
  ['an unknown tag', 'kind: !env KIND', 'is not valid YAML'],
  ['a bare wildcard', 'dnsNames: [*.shop.svc]', 'dnsNames[0]: is an alias with no anchor before it; put quotes'],
  ["another document's anchor", '&a null\n---\nb: *a', 'document 2 (line 3), b: is an alias with no anchor'],
  ['aliases that multiply', `a0: &a0 ${'x'.repeat(1000)}\n${laughs}`, 'aliases expand to more than 16 MiB'],
  ['an alias inside its anchor', 'a: &a [*a]', 'nested more than 64'],
  ['deep YAML', `a: ${'['.repeat(100_000)}`, 'nested more than 64'],
  ['deep JSON', '{"a":'.repeat(100_000), 'nested more than 64'],
  [
    'a huge resource',
    JSON.stringify({ ...identity, status: 'x'.repeat(1_600_000) }),
    'larger than the limit of 1.5 MiB',
  ],
  ['a huge YAML value', `a: "${'x'.repeat(4 * 2 ** 20)}"`, 'a value or comment of more than 4 MiB'],
  ['a stray bracket', `${stringify(identity)}---\n[]]\n`, 'document 2 (line 9): is not valid YAML'],
  ['a merge of text', '<<: text', 'merges only mappings'],
  ['a key that is a list', '[a]: b', 'key that is not plain text'],
  ['a list without items', 'kind: List\nitem: []', 'items: must be a list of resources'],
  ['a list in a list', stringify(list(list(identity))), 'items[0].items: must be'],
  [
    'a prototype key',
    `${HEAD}spec: { serviceAccountName: a, allow: [], __proto__: {} }`,
    'spec.__proto__: is not a known',
  ],
  ['plain text', 'hello', 'must be a mapping'],
])('refuses %s', (_, text, message) => {
  expect(parse(text)).toEqual([expect.stringContaining(message)]);
});

test('limits the length of each resource in YAML, and not their sum or their comments', () => {
  const read = (text: string) => [...readYamlDocuments(text, { words: 100 })];
  expect(read('a: [1, 2]\n---\n'.repeat(100))).toHaveLength(101);
  expect(read(`items:\n${'- a: [1, 2]\n'.repeat(100)}`)[0]?.value.items).toHaveLength(100);
  expect(read(`a: 1\n${' # note\n\n'.repeat(500)}---\nb: 2`).at(-1)).toEqual({
    number: 2,
    line: 1003,
    value: { b: 2 },
  });
  expect(() => read(`a: [${'1, '.repeat(100)}]`)).toThrow('too long for one resource');
  expect(() => read(`items: [[${'1, '.repeat(100)}]]`)).toThrow('too long for one resource');
});

test('limits the entries of a list or mapping, other than items, labels and annotations', () => {
  const read = (text: string) => () => [...readYamlDocuments(text, { entries: 3 })];
  expect(read('items: [1, 2, 3, 4]\nlabels: { a, b, c, d }')).not.toThrow();
  for (const text of ['a: [1, 2, 3, 4]', '-\n'.repeat(4), 'items: [{ a, b, c, d }]']) {
    expect(read(text)).toThrow('has a list or mapping of more than');
  }
  const wide = Object.fromEntries(Array.from({ length: 20_001 }, (_, index) => [`k${index}`, 'v']));
  expect(parse(JSON.stringify({ ...identity, spec: wide }))).toEqual([expect.stringContaining('20000 entries')]);
  expect(parse(JSON.stringify({ ...identity, metadata: { ...identity.metadata, labels: wide } }))).toEqual([identity]);
});

test('limits empty lines in a row, and not their sum', () => {
  expect([...readYamlDocuments('- 1\n\n# a\n'.repeat(9), { blankLines: 2 })]).toHaveLength(1);
  expect(() => [...readYamlDocuments('- 1\n\n# a\n\n', { blankLines: 2 })]).toThrow('lines in a row');
});

test('a list that is read in parts, among comments, is what the library reads whole', () => {
  const items = fc.array(fc.jsonValue({ maxDepth: 2 }), { minLength: 8, maxLength: 16 });
  const style = fc.constantFrom(
    {},
    { indentSeq: false },
    { collectionStyle: 'flow' },
    { defaultKeyType: 'QUOTE_DOUBLE' },
  );
  fc.assert(
    fc.property(items, style, fc.constantFrom('\n', '\n\n', '\n# a\n', '\n   # a\n \n'), (some, options, end) => {
      const value = { metadata: some[0], items: [...some, ...some], kind: 'List' };
      const text = stringify(value, { ...options, lineWidth: 60 }).replaceAll('\n', end);
      const whole = parseDocument(text);
      fc.pre(whole.errors.length === 0 && !text.includes('<<'));
      const parts = [...readYamlDocuments(text, { partWords: 1 })];
      const joined = [];
      for (const { firstItem = 0, value: part } of parts) {
        expect(firstItem).toBe(joined.length);
        joined.push(...part.items);
      }
      expect({ ...parts.at(-1).value, items: joined }).toEqual(whole.toJS());
    }),
  );
});

test.each([
  ['a missing comma', 'items: [[1], [2], [3], [4] [5], [6], [7], [8], [9]]'],
  ['a comma too many', 'items: [1, 2, 3, 4,, 5, 6, 7, 8]'],
  ['a stray anchor', 'items: [1, 2, 3, "4" &a, 5, 6, 7, 8]'],
  ['a tab', 'items:\n- 1\n- 2\n- 3\n- a:\n\tb: 1\n- 5\n- 6\n- 7\n- 8'],
])('%s is found wherever a list is cut', (_, text) => {
  for (let partWords = 1; partWords < 20; partWords++) {
    expect(() => [...readYamlDocuments(text, { partWords })]).toThrow('is not valid YAML');
  }
});

test('a long List as kubectl writes it is read, and its items keep their places', () => {
  const items = Array.from({ length: 1000 }, (_, index) => workloadIdentity(`shop/w${index}`));
  const text = (kind: string, ...more: unknown[]) => stringify({ apiVersion: 'v1', items: [...items, ...more], kind });
  expect(parse(text('List'))).toEqual(items);
  expect(parse(text('List', 'text'))).toEqual([
    expect.stringMatching(/^a, document 1 \(line 1\), items\[1000\]: must/),
  ]);
  expect(parse(text('Lost'))).toContainEqual(expect.stringContaining('kind: must be one of'));
});

// Had the reader gone on to the end, it would have reported the brace.
test.each([
  ['a list of numbers', `items: [${'1,'.repeat(30_000)}}`, 'only the first 20'],
  ['large documents', `${`a: [${'1,'.repeat(11_000)}]\n---\n`.repeat(2)}}`, 'kind: must be one of'],
  ['empty documents', `${'---\n'.repeat(10_002)}}`, 'follows 10000 documents with no resource'],
])('reading stops early in %s', (_, text, last) => {
  expect(parse(text).at(-1)).toContain(last);
});

test('the values of a resource are counted before its schema describes each', () => {
  const spec = { serviceAccountName: 'a', allow: Array(150_000).fill(1) };
  expect(parse(JSON.stringify({ ...policy, spec }))).toEqual([expect.stringContaining('limit of 150000 values')]);
});

test('limits the objects and arrays in a JSON file', () => {
  expect(readJsonDocuments('{"a": []} {}', 3)).toHaveLength(2);
  expect(() => readJsonDocuments('{"a": []} {} {}', 3)).toThrow('over the limit of 3 objects and arrays');
});

test('stops after twenty problems', () => {
  const problems = parse('text\n---\n'.repeat(1000));
  expect(problems).toHaveLength(21);
  expect(problems.at(-1)).toBe('only the first 20 problems are shown');
});

test('reads 200,000 resources and refuses one more', () => {
  const items = Array.from({ length: 200_001 }, (_, index) => workloadIdentity(`shop/w${index}`));
  expect(parse(JSON.stringify({ kind: 'List', items }))).toEqual([
    'a, document 1 (line 1), items[200000]: is over the limit of 200000 resources',
  ]);
});
