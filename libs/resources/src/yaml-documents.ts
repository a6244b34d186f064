import { explainYamlError } from '@keybound/files';
import { Composer, isAlias, isScalar, isSeq, type Alias, type CST, type ParsedNode, type YAMLMap } from 'yaml';
import {
  DocumentError,
  isMapping,
  MAX_DEPTH,
  repeatedKey,
  tooDeep,
  type Document,
  type Path,
  type Position,
} from './document.js';
import { LIMITS, syntaxOf } from './yaml-syntax.js';

const MAX_ALIAS_MIB = 16;

type OnError = (source: unknown, code: string, message: string, isWarning?: boolean) => void;

/** An anchored node as it was converted, what the aliases inside it expand to, and how deep it then was. */
interface Expansion {
  readonly value: unknown;
  readonly innerBytes: number;
  readonly depth: number;
}

/** Yields each document, or each part of a long list, in turn, so that only one is held in its costly parsed form. */
export function readYamlDocuments(text: string, limits: Partial<typeof LIMITS> = {}): Iterable<Document> {
  return new YamlReader(text).read({ ...LIMITS, ...limits });
}

// The library's own conversion is not used: its checks of repeated keys and of aliases take quadratic time, and its
// errors name no field.
class YamlReader {
  private readonly anchors = new Map<string, ParsedNode>();
  private readonly targets = new WeakMap<Alias, ParsedNode>();
  private readonly expansions = new WeakMap<ParsedNode, Expansion>();
  private number = 1;
  private aliasBytes = 0;
  /** How many items of the document at hand have been yielded. */
  private firstItem = 0;
  private placed = { offset: 0, line: 1 };

  constructor(private readonly text: string) {}

  *read(limits: typeof LIMITS): Generator<Document> {
    for (const { tokens, isUnfinished } of syntaxOf(this.text, limits, (offset) => this.at(offset))) {
      yield isUnfinished ? this.part(tokens) : this.finish(tokens);
    }
  }

  private part(tokens: readonly CST.Token[]): Document {
    const document = { ...this.compose(tokens), firstItem: this.firstItem, isUnfinished: true };
    const { value } = document;
    this.firstItem += isMapping(value) && Array.isArray(value.items) ? value.items.length : 0;
    return document;
  }

  private finish(tokens: readonly CST.Token[]): Document {
    const document = { ...this.compose(tokens), ...(this.firstItem > 0 && { firstItem: this.firstItem }) };
    this.anchors.clear();
    this.firstItem = 0;
    this.number++;
    return document;
  }

  private compose(tokens: readonly CST.Token[]): Document {
    const [document] = frugalComposer().compose(tokens, true, this.text.length);
    if (!document) throw new Error('the composer made no document');
    const { contents, errors, warnings, range } = document;
    // An unknown tag is only a warning to the library, which would read `!env NAME` as the text "NAME".
    const error = errors[0] ?? warnings.find(({ code }) => code === 'TAG_RESOLVE_FAILED');
    if (error) {
      throw new DocumentError(this.at(error.pos[0]), [], `is not valid YAML: ${explainYamlError(this.text, error)}`);
    }
    return { ...this.at(contents?.range[0] ?? range[0]), value: this.convert(contents, []) };
  }

  private convert(node: ParsedNode | null, path: Path): unknown {
    if (node === null) return null;
    if (path.length > MAX_DEPTH) throw tooDeep(this.at(node.range[0]));
    if (isAlias(node)) return this.expand(node, path);
    // An alias means the last anchor before it in the text, so a node that is visited again must not count again.
    if (node.anchor && node.range[0] > (this.anchors.get(node.anchor)?.range[0] ?? -1)) {
      this.anchors.set(node.anchor, node);
    }
    if (isScalar(node)) return node.value;
    if (!isSeq(node)) return this.convertMap(node, path);
    const first = path.length === 1 && path[0] === 'items' ? this.firstItem : 0;
    return node.items.map((item, index) => this.convert(item, [...path, first + index]));
  }

  private convertMap(node: YAMLMap.Parsed, path: Path): object {
    const own = new Map<string, unknown>();
    for (const { key, value } of node.items) {
      if (!isScalar(key)) throw new DocumentError(this.at(node.range[0]), path, 'has a key that is not plain text');
      const name = String(key.value);
      if (own.has(name)) throw repeatedKey(this.at(key.range[0]), [...path, name]);
      own.set(name, this.convert(value, [...path, name]));
    }
    if (!own.has('<<')) return Object.fromEntries(own);
    const sources = [own.get('<<')].flat();
    own.delete('<<');
    if (!sources.every(isMapping)) throw new DocumentError(this.at(node.range[0]), path, '"<<" merges only mappings');
    // A mapping's own keys beat merged ones, and an earlier merge beats a later one.
    return Object.fromEntries([...sources.reverse().flatMap((source) => Object.entries(source)), ...own]);
  }

  // Aliases of one node share its value, so that they cost no more than they take to write.
  private expand(alias: Alias.Parsed, path: Path): unknown {
    const fail = (message: string) => new DocumentError(this.at(alias.range[0]), path, message);
    const target = this.targets.get(alias) ?? this.anchors.get(alias.source);
    if (!target) throw fail('is an alias with no anchor before it; put quotes around a value that starts with "*"');
    this.targets.set(alias, target);
    const known = this.expansions.get(target);
    const isShared = known !== undefined && known.depth >= path.length;
    this.aliasBytes += target.range[1] - target.range[0] + (isShared ? known.innerBytes : 0);
    if (this.aliasBytes > MAX_ALIAS_MIB * 2 ** 20) throw fail(`aliases expand to more than ${MAX_ALIAS_MIB} MiB`);
    if (isShared) return known.value;
    const before = this.aliasBytes;
    const value = this.convert(target, path);
    this.expansions.set(target, { value, innerBytes: this.aliasBytes - before, depth: path.length });
    return value;
  }

  // Counts on from the last place that was asked for.
  private at(offset: number): Position {
    let { offset: index, line } = offset < this.placed.offset ? { offset: 0, line: 1 } : this.placed;
    for (; index < offset; index++) if (this.text[index] === '\n') line++;
    this.placed = { offset, line };
    return { number: this.number, line };
  }
}

// The library keeps every mistake, each with a stack: gigabytes, for a large file that is not YAML.
// Only the first is ever shown, so the rest of its kind are dropped.
function frugalComposer(): Composer {
  const composer = new Composer({ schema: 'core', uniqueKeys: false, resolveKnownTags: false });
  const report = Reflect.get(composer, 'onError') as OnError;
  const seen = new Set<string>();
  const onError: OnError = (source, code, message, isWarning) => {
    const kind = `${code} ${String(isWarning)}`;
    if (!seen.has(kind)) report(source, code, message, isWarning);
    seen.add(kind);
  };
  Reflect.set(composer, 'onError', onError);
  return composer;
}
