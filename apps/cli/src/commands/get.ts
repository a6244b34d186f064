import { defaulted, optional, value } from '@keybound/daemon/settings';
import { isDerived, isWorkloadResource, KINDS, type Resource, type ResourceOf } from '@keybound/resources';
import { defineAdminCommand, withIssuer } from '../admin.js';
import { Exit } from '../command.js';
import { paragraphs, table } from '../report.js';
import { KIND_CHOICES, listResources, onlyOne, parseKind, parseName } from '../selection.js';
import { note, stdout } from '../terminal.js';

export const command = defineAdminCommand({
  description: 'Lists resources, from every namespace unless one is given. "apply" takes its YAML and JSON back.',
  operands: { '<KIND>': `${KIND_CHOICES}, or all`, '[NAME]': 'a name, or namespace/name' },
  settings: {
    namespace: optional(value.text('NAME'), 'only this namespace'),
    output: defaulted(value.oneOf('table', 'yaml', 'json'), 'table', 'the form of the result'),
  },
  shortFlags: { namespace: 'n', output: 'o' },
  examples: [
    'keybound get workloadidentities -n shop --data-dir .keybound',
    'keybound get all -o yaml --data-dir .keybound > resources.yaml',
  ],
  async run(settings, [kind = '', name]) {
    const selection = { ...parseName(name, settings.namespace), kind: kind === 'all' ? undefined : parseKind(kind) };
    const { resources, trustDomain } = await withIssuer(settings, (issuer) => listResources(issuer, selection));
    const form = settings.output === 'table' && settings.json ? 'json' : settings.output;
    if (form === 'json') {
      const isOne = name !== undefined && selection.kind !== undefined;
      stdout.json(isOne ? onlyOne(resources) : { apiVersion: 'v1', kind: 'List', items: resources });
    } else if (resources.length === 0) {
      note(`no resources found${selection.namespace === undefined ? '' : ` in namespace ${selection.namespace}`}`);
    } else if (form === 'yaml') {
      await printYaml(resources);
    } else {
      printTables(resources, trustDomain, selection.kind === undefined);
    }
    return Exit.done;
  },
});

// A document for each resource, which has no limit on their number where one `kind: List` would.
async function printYaml(resources: readonly Resource[]): Promise<void> {
  const { stringify } = await import('yaml');
  // kubectl reads YAML 1.1, in which a name such as `no` needs quotes.
  stdout.text(resources.map((resource) => stringify(resource, { compat: 'yaml-1.1', lineWidth: 0 })).join('---\n'));
}

function printTables(resources: readonly Resource[], trustDomain: string, withHeadings: boolean): void {
  const tables = Object.keys(KINDS).flatMap((kind) => {
    const items = resources.filter((resource) => resource.kind === kind);
    const hasDerived = items.some(isDerived);
    const rows = items.map((item) => ({ ...rowOf(item, trustDomain), ...(hasDerived && { FROM: sourceOf(item) }) }));
    if (!rows[0]) return [];
    const lines = table([Object.keys(rows[0]), ...rows.map((row) => Object.values(row))]);
    return [withHeadings ? [kind, ...lines] : lines];
  });
  stdout.lines(paragraphs(tables));
}

function rowOf(resource: Resource, trustDomain: string): Record<string, string> {
  if (resource.kind === 'OAuthClient') return clientRowOf(resource);
  if (!isWorkloadResource(resource)) return { NAME: resource.metadata.name, ...columnsOf(resource) };
  const { kind, metadata, spec } = resource;
  const names = { NAMESPACE: metadata.namespace, NAME: metadata.name };
  const id = `spiffe://${trustDomain}/ns/${metadata.namespace}/sa/${spec.serviceAccountName}`;
  switch (kind) {
    case 'WorkloadIdentity':
      return { ...names, 'SPIFFE ID': id, TTL: spec.ttl ?? '-', 'DNS NAMES': (spec.dnsNames ?? []).join(',') || '-' };
    case 'AccessPolicy':
      return { ...names, AUDIENCE: id, 'TOKEN TTL': spec.tokenTtl ?? '-', RULES: String(spec.allow.length) };
  }
}

function sourceOf(resource: Resource): string {
  return isDerived(resource) ? `cwid/${resource.metadata.derivedFrom}` : '-';
}

function clientRowOf({ metadata, spec }: ResourceOf<'OAuthClient'>): Record<string, string> {
  const credential = (['jwks', 'certificate', 'selfSignedCertificates'] as const).find((field) => field in spec);
  return {
    NAME: metadata.name,
    'DISPLAY NAME': spec.displayName,
    PROFILE: spec.profile ?? 'fapi2',
    CREDENTIAL: credential ?? '-',
  };
}

/** The columns that kubectl shows, as far as they come from the spec. */
function columnsOf({ kind, spec }: Resource): Record<string, string> {
  const fields = new Map<string, unknown>(Object.entries(spec).map(([name, value]) => [`.spec.${name}`, value]));
  const columns = Object.entries<string>(KINDS[kind].columns).filter(([, path]) => path.startsWith('.spec.'));
  const cellOf = (value: unknown) => (typeof value === 'string' ? value : '-');
  return Object.fromEntries(columns.map(([heading, path]) => [heading.toUpperCase(), cellOf(fields.get(path))]));
}
