import { UsageError } from '@keybound/daemon/settings';
import { AdminServiceService, type IssuerChannel } from '@keybound/protocol';
import { findKind, KINDS, type Kind, type Resource } from '@keybound/resources';
import { CommandError } from './command.js';

/** Which resources a command line names. What is left out matches everything. */
export interface Selection {
  readonly kind?: Kind | undefined;
  readonly namespace?: string | undefined;
  readonly name?: string | undefined;
}

export const KIND_CHOICES = Object.values(KINDS)
  .map(({ plural, shortName }) => `${plural} (${shortName})`)
  .join(', ');

export function parseKind(text: string): Kind {
  const kind = findKind(text);
  if (!kind) throw new UsageError(`no such kind; KIND is one of ${KIND_CHOICES}`);
  if (kind.name === 'ClusterWorkloadIdentity') {
    throw new UsageError(
      'only the cluster has this kind, so use kubectl; "keybound get wid" lists the identities that come from it',
    );
  }
  return kind;
}

/** Reads `name` or `namespace/name`, together with `--namespace`. */
export function parseName(text: string | undefined, namespaceFlag: string | undefined): Selection {
  if (text === undefined) return { namespace: namespaceFlag };
  const [, namespace = namespaceFlag, name] = /^(?:([^/]+)\/)?([^/]+)$/.exec(text) ?? [];
  if (name === undefined) throw new UsageError('NAME is a name, or namespace/name');
  if (namespaceFlag !== undefined && namespace !== namespaceFlag) {
    throw new UsageError('NAME and --namespace give different namespaces; leave one out');
  }
  return { namespace, name };
}

/** Follows every page. A name that matches nothing is an error. */
export async function listResources(issuer: IssuerChannel, selection: Selection) {
  const { kind, namespace = '', name } = selection;
  const resources: Resource[] = [];
  let page;
  do {
    const pageToken: string = page?.nextPageToken ?? '';
    page = await issuer.call(AdminServiceService.listResources, { kind: kind?.name ?? '', namespace, pageToken });
    for (const json of page.resourcesJson) {
      const resource = JSON.parse(json) as Resource;
      if (name === undefined || resource.metadata.name === name) resources.push(resource);
    }
  } while (page.nextPageToken !== '');
  if (name !== undefined && resources.length === 0) {
    const place = kind?.scope === 'Cluster' ? '' : ` in ${namespace ? `namespace ${namespace}` : 'any namespace'}`;
    const advice = `"keybound get ${kind?.plural ?? 'all'}" lists them`;
    throw new CommandError(`there is no ${kind?.name ?? 'resource'} named ${name}${place}; ${advice}`);
  }
  return { resources, trustDomain: page.trustDomain };
}

/** Refuses to guess between resources of the same name. */
export function onlyOne(resources: readonly Resource[]): Resource {
  const [resource, ...others] = resources;
  if (resource && others.length === 0) return resource;
  const names = resources.slice(0, 5).map(({ metadata }) => `${metadata.namespace}/${metadata.name}`);
  const list = `${names.join(', ')}${resources.length > names.length ? ', ...' : ''}`;
  throw new CommandError(`${resources.length} resources have that name (${list}); choose one with --namespace`);
}

/** As kubectl words it, with the namespace added. */
export function changeLine({ kind, metadata }: Resource, change: string): string {
  const line = `${kind.toLowerCase()}.keybound.dev/${metadata.name} ${change}`;
  return metadata.namespace === '' ? line : `${line} (namespace ${metadata.namespace})`;
}

export function changeJson({ kind, metadata: { namespace, name } }: Resource, change: string): object {
  return { kind, namespace, name, change };
}
