// What the administrator changes: resources, revocations and keys.
import {
  AdminServiceService as Admin,
  AuthorityServiceService,
  RevocationServiceService,
  type RevokeRequest,
} from '@keybound/protocol';
import type { Resource } from '@keybound/resources';
import { SpiffeId } from '@keybound/spiffe';
import { accessPolicy, workloadId, workloadIdentity } from '@keybound/testing';
import { SECOND } from '@keybound/timing';
import type { Answer } from './issuer.js';
import { raised, type Certificate, type Resources, type Token } from './model.js';
import { factOf, judge, SERVICE } from './requests.js';
import { Violation } from './violation.js';
import type { World } from './world.js';

/** The resources that the issuer lists, in the model's terms. The model follows other Revocations by what they end. */
export async function listResources(world: World): Promise<Map<string, { value: string; resource: Resource }>> {
  const answer = await world.call(Admin.listResources, { kind: '', namespace: '', pageToken: '' });
  if (!('value' in answer)) throw new Violation('what was acknowledged is kept', `no list: ${answer.message}`);
  const listed = new Map<string, { value: string; resource: Resource }>();
  for (const resource of answer.value.resourcesJson.map((json) => JSON.parse(json) as Resource)) {
    const add = (key: string, value = '') => listed.set(key, { value, resource });
    if (resource.kind === 'WorkloadIdentity') add(`identity sim/${resource.metadata.name}`, resource.spec.ttl);
    if (resource.kind === 'AccessPolicy') add('policy', resource.spec.allow[0]?.scopes?.[0]);
    if (resource.kind === 'Revocation' && resource.spec.spiffeId) {
      add(`ban sim/${SpiffeId.parse(resource.spec.spiffeId).workload?.serviceAccount ?? ''}`);
    }
  }
  return listed;
}

function changeTo(world: World, resources: Resources, answer: Answer<unknown>): void {
  judge(world, answer, 'no');
  if ('value' in answer) world.model.adopt(resources);
  else world.model.otherResources = resources;
}

/** One request for the workloads and a new policy, which must take effect together or not at all. */
export async function apply(world: World, workloads: readonly string[], ttl: string): Promise<void> {
  const scope = world.model.newName('scope');
  world.tell(`apply ${workloads.join(' ')} with ttl ${ttl}, and ${scope}`);
  const resources = [
    ...workloads.map((workload) => workloadIdentity(workload, { ttl })),
    accessPolicy(SERVICE, { 'spiffe://example.org/ns/sim/*': [scope] }),
  ];
  const answer = await world.call(Admin.applyResources, {
    resourcesJson: resources.map((each) => JSON.stringify(each)),
  });
  const entries = workloads.map((workload) => [`identity ${workload}`, ttl] as const);
  changeTo(world, new Map([...world.model.resources, ...entries, ['policy', scope]]), answer);
}

/** Deletes a WorkloadIdentity or a ban, if there is one. */
export async function remove(world: World, key: string): Promise<void> {
  const { resource } = (await listResources(world)).get(key) ?? {};
  if (!resource) return;
  world.tell(`delete ${key}`);
  const name = { kind: resource.kind, namespace: resource.metadata.namespace ?? '', name: resource.metadata.name };
  const answer = await world.call(Admin.deleteResource, { resource: name });
  changeTo(world, new Map([...world.model.resources].filter(([other]) => other !== key)), answer);
}

function revoke(world: World, name: string, target: RevokeRequest['target']) {
  world.tell(`revoke ${name}`);
  return world.call(RevocationServiceService.revoke, { target });
}

export async function ban(world: World, workload: string): Promise<void> {
  const answer = await revoke(world, workload, { $case: 'spiffeId', value: workloadId(workload) });
  changeTo(world, new Map([...world.model.resources, [`ban ${workload}`, '']]), answer);
}

export async function revokeCertificate(world: World, { name, svid, line }: Certificate): Promise<void> {
  const answer = await revoke(world, name, { $case: 'serial', value: svid.serial });
  judge(world, answer, 'no');
  line.revoked = raised(line.revoked, factOf(answer));
}

export async function revokeToken(world: World, token: Token): Promise<void> {
  const answer = await revoke(world, token.name, { $case: 'jti', value: String(token.claims.jti) });
  judge(world, answer, 'no');
  token.revoked = raised(token.revoked, factOf(answer));
}

export async function rotateRoot(world: World): Promise<void> {
  world.tell('rotate the root');
  // Under a wrong clock workloads may be cut off, and the few minutes of notice pass them by.
  world.owesBundle ||= !world.isClockRight;
  const answer = await world.call(AuthorityServiceService.rotateRoot, { afterSeconds: 0 });
  judge(world, answer, 'no');
  if ('value' in answer && world.isClockRight) {
    world.model.nextRoot = { id: answer.value.rootId, activeAt: answer.value.activeAt * SECOND };
  }
}

export async function replaceKeys(world: World): Promise<void> {
  world.tell('replace every key as compromised');
  world.owesBundle = true;
  const answer = await world.call(AuthorityServiceService.replaceCompromisedKeys, { waitSeconds: 0 });
  judge(world, answer, 'no');
  world.model.dropKeys(factOf(answer));
  for (const token of world.model.joinTokens) token.spent = raised(token.spent, factOf(answer));
}
