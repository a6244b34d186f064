import {
  DocumentError,
  MAX_DEPTH,
  MAX_RESOURCES,
  MAX_VALUES,
  TOO_LARGE,
  repeatedKey,
  TOO_MANY,
  tooDeep,
  type Document,
} from './document.js';

// A file of nothing but `{}` would otherwise take gigabytes.
const MAX_COLLECTIONS = 4_000_000;

/** An object or array that is open, and the key or index being read. */
type Level = { readonly keys: Set<string>; step: string } | { readonly keys?: undefined; step: number };

/**
 * Reads one or more JSON objects, as `jq` prints them, or returns `undefined` if the text is anything else. The YAML
 * parser could read one, but at many times the cost.
 */
export function readJsonDocuments(text: string, maxCollections = MAX_COLLECTIONS): Document[] | undefined {
  try {
    return scan(text, maxCollections);
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

// `JSON.parse` judges the syntax. This pass finds what it does not tell: where a document ends, and repeated keys.
function scan(text: string, maxCollections: number): Document[] | undefined {
  const documents: Document[] = [];
  const levels: Level[] = [];
  let repeated: DocumentError | undefined;
  let line = 1;
  let start = { index: 0, line };
  let lastString = '';
  let collections = 0;
  for (let index = 0; index < text.length; index++) {
    const character = text.charAt(index);
    const level = levels.at(-1);
    if (character === '\n') line++;
    if (character === '\n' || character === ' ' || character === '\t') continue;
    if (!level && character !== '{') return undefined;
    if (!level) start = { index, line };
    const number = documents.length + 1;
    if (character === '"') {
      const end = endOfString(text, index);
      lastString = text.slice(index, end + 1);
      index = end;
    } else if (character === ':' && level?.keys) {
      level.step = JSON.parse(lastString) as string;
      if (level.keys.has(level.step)) repeated ??= repeatedKey({ number, line }, pathOf(levels));
      if (level.keys.add(level.step).size > MAX_VALUES) throw new DocumentError({ number, line }, [], TOO_LARGE);
    } else if (character === ',' && level && !level.keys) {
      level.step++;
    } else if (character === '{' || character === '[') {
      levels.push(character === '{' ? { keys: new Set(), step: '' } : { step: 0 });
      if (levels.length > MAX_DEPTH) throw tooDeep({ number, line });
      if (++collections > maxCollections) {
        throw new DocumentError(
          { number, line },
          [],
          `is over the limit of ${maxCollections} objects and arrays in a file`,
        );
      }
    } else if (character === '}' || character === ']') {
      levels.pop();
      if (levels.length > 0) continue;
      documents.push({ number, line: start.line, value: JSON.parse(text.slice(start.index, index + 1)) });
      // Held back until now: in text that turns out to be YAML, what looked like a key may not be one.
      if (repeated) throw repeated;
      if (number > MAX_RESOURCES) throw new DocumentError({ number, line: start.line }, [], TOO_MANY);
    }
  }
  return levels.length === 0 ? documents : undefined;
}

function endOfString(text: string, start: number): number {
  let index = start + 1;
  while (index < text.length && text[index] !== '"') index += text[index] === '\\' ? 2 : 1;
  return index;
}

function pathOf(levels: readonly Level[]): (string | number)[] {
  return levels.map(({ step }) => step);
}
