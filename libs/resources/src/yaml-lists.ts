// The parser keeps a whole document, at hundreds of bytes for each word, and only then can any of it be judged. Taking
// the finished items out of a list as it grows lets junk be refused early, and a long list be read in little memory.
import { CST, type Parser } from 'yaml';

type Sequence = CST.BlockSequence | CST.FlowCollection;

const BLANKS: readonly string[] = ['space', 'newline', 'comment'];

/** The sequence under a document's `items`, if that is where the parser is. */
export function openList({ stack: [, map, sequence] }: Parser): Sequence | undefined {
  if (sequence?.type !== 'block-seq' && (sequence?.type !== 'flow-collection' || sequence.start.source !== '[')) {
    return undefined;
  }
  return keyBeingRead(map) === 'items' ? sequence : undefined;
}

/** The key whose value the parser is reading, if `token` is a mapping that is still open. */
export function keyBeingRead(token: CST.Token | undefined): string | undefined {
  const key = CST.isCollection(token) && token.type !== 'block-seq' ? token.items.at(-1)?.key : undefined;
  return CST.isScalar(key) ? key.source.replace(/^["']|["']$/g, '') : undefined;
}

/** Moves the finished items of {@link openList} into a document of their own, with all that came before them. */
export function detachItems(parser: Parser): CST.Document | undefined {
  const [document, map] = parser.stack;
  const sequence = openList(parser);
  if (!sequence || document?.type !== 'document' || !CST.isCollection(map)) return undefined;
  // The parser looks back at the item before the one that it is reading.
  const count = sequence.items.length - 2;
  // A missing comma stays where the composer will see it.
  if (count < 1 || (sequence.type === 'flow-collection' && !sequence.items[count]?.start.some(isComma)))
    return undefined;
  const value = detach(sequence, count);
  const items = map.items.map((item, index) => (index < map.items.length - 1 ? item : { ...item, value }));
  return { ...document, value: closed({ ...map, items } as typeof map, parser.offset) };
}

function detach(sequence: Sequence, count: number): Sequence {
  if (sequence.type === 'block-seq') return { ...sequence, items: sequence.items.splice(0, count) };
  const items = sequence.items.splice(0, count).map(asValue);
  const [first] = sequence.items;
  const [comma] = first?.start.splice(first.start.findIndex(isComma), 1) ?? [];
  return closed({ ...sequence, items }, comma?.offset ?? sequence.offset);
}

function isComma({ type }: CST.SourceToken): boolean {
  return type === 'comma';
}

// Until a flow sequence ends, the parser holds each item as a key that may yet get a value.
function asValue(item: CST.CollectionItem): CST.CollectionItem {
  const { start, key, sep = [], value } = item;
  return key && !value && sep.every(({ type }) => BLANKS.includes(type)) ? { start, value: key } : item;
}

function closed<Collection extends CST.BlockMap | Sequence>(collection: Collection, offset: number): Collection {
  if (collection.type !== 'flow-collection') return collection;
  const end =
    collection.start.source === '[' ? { type: 'flow-seq-end', source: ']' } : { type: 'flow-map-end', source: '}' };
  return { ...collection, end: [{ ...end, offset, indent: 0 }] };
}
