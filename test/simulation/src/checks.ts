// What must hold after every step at which the issuer is up.
import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { digestOf, digestsOfSvid, digestsOfToken } from '@keybound/protocol';
import { certificatesToPem, X509Svid } from '@keybound/spiffe';
import { workloadId } from '@keybound/testing';
import { listResources } from './changes.js';
import { requestSvid, requestToken } from './requests.js';
import { Violation, type Property } from './violation.js';
import { refusalOf } from './workloads.js';
import type { World } from './world.js';

/** A workload that no step deletes or bans. */
export const PROBE = 'sim/probe';

export async function check(world: World): Promise<void> {
  await resourcesAreKept(world);
  keysAreKept(world);
  await revokedIsRefused(world);
  await spentIsRefused(world);
  await healthIsTrue(world);
}

/** Only the database itself can show these without using them up. */
export function checkReopened({ disk, model }: World): void {
  const serials = disk.stored('serial', 'issuances');
  const unrecorded = model.certificates.find(({ svid }) => !serials.has(svid.serial));
  if (unrecorded) throw lost(`the record of ${unrecorded.name}`);
  const hashes = disk.stored('hash', 'join_tokens');
  for (const { name, secret, spent } of model.joinTokens) {
    const isStored = hashes.has(hash('sha256', secret));
    if (spent === 'no' && !isStored) throw lost(name);
    if (spent === 'yes' && isStored) throw new Violation('a join token works once', `${name} is back`);
  }
}

function lost(what: string): Violation {
  return new Violation('what was acknowledged is kept', `${what} is gone`);
}

function accepted(what: string): Violation {
  return new Violation('what was revoked stays refused', `${what} is accepted`);
}

async function resourcesAreKept(world: World): Promise<void> {
  const { model } = world;
  const listed = new Map([...(await listResources(world))].map(([key, { value }]) => [key, value]));
  if (![model.resources, model.otherResources].some((resources) => isDeepStrictEqual(listed, resources))) {
    const [has, wanted] = [listed, model.resources].map((resources) => JSON.stringify([...resources].sort()));
    throw new Violation('what was acknowledged is kept', `it has ${String(has)} in place of ${String(wanted)}`);
  }
  model.adopt(listed);
}

function keysAreKept({ model, issuer: { bundle, tokenKeyIds }, time }: World): void {
  for (const { name, svid, dropped } of model.certificates) {
    if (dropped === 'no' && refusalOf(svid, bundle, time.now)) throw lost(`the root of ${name}`);
  }
  for (const { name, keyId, dropped } of model.tokens) {
    if (dropped === 'no' && !tokenKeyIds.includes(keyId)) throw lost(`the key of ${name}`);
  }
  const serials = bundle.roots.map(({ serialNumber }) => serialNumber);
  if (model.nextRoot && !serials.includes(model.nextRoot.id.toUpperCase())) throw lost('the root of the last rotation');
  if ([...serials, ...tokenKeyIds].some((id) => model.compromised.has(id))) throw accepted('a compromised key');
}

// What a wrong clock has dated in the future counts too: its day will come.
async function revokedIsRefused(world: World): Promise<void> {
  const { model, issuer, time } = world;
  const { revocations, bundle, tokenKeyIds } = issuer;
  for (const [kind, workload = ''] of [...model.resources.keys()].map((key) => key.split(' '))) {
    if (kind === 'ban' && !revocations.hasAny([digestOf.id(workloadId(workload))])) throw accepted(workload);
  }
  for (const { name, svid } of model.certificates.filter(({ line }) => line.revoked === 'yes')) {
    const isTrusted = refusalOf(svid, bundle, time.now)?.code !== 'untrusted';
    if (isTrusted && !revocations.hasAny(digestsOfSvid(svid))) throw accepted(`at verifiers, ${name}`);
    if ('value' in (await requestToken(world, svid))) throw accepted(`at the issuer, ${name}`);
  }
  for (const { name, claims, keyId, revoked, line } of model.tokens) {
    const isRevoked = revoked === 'yes' || line.revoked === 'yes';
    if (isRevoked && tokenKeyIds.includes(keyId) && !revocations.hasAny(digestsOfToken(claims))) throw accepted(name);
  }
}

async function spentIsRefused(world: World): Promise<void> {
  const token = world.model.joinTokens.findLast(
    ({ spent, expiresAt }) => spent === 'yes' && world.time.wall < expiresAt,
  );
  if (token && 'value' in (await world.time.finish(requestSvid(world, 'anonymous', { joinToken: token.secret })))) {
    throw new Violation('a join token works once', `${token.name} has worked again`);
  }
}

/** An issuer that says it is healthy must be right. One that has had its minute must serve, whatever it says. */
async function healthIsTrue(world: World): Promise<void> {
  const { issuer, workloads, isCalm, model, disk } = world;
  const { state, findings } = issuer.health;
  if (state !== 'healthy') world.tell(`(${state}: ${findings.map(({ part }) => part).join(', ')})`);
  if ((state !== 'healthy' && !isCalm) || !model.exists(PROBE)) return;
  const property: Property =
    state === 'healthy' ? 'healthy means that its certificates verify' : 'it recovers within a minute';
  const fail = (detail: string) => new Violation(property, [detail, ...findings.map(({ cause }) => cause)].join('; '));
  if (state === 'unable') throw fail('it is unable to serve');

  const answer = await world.time.finish(requestSvid(world, 'admin', { workload: PROBE }));
  // Only a write can show that the disk has filled up.
  if (!('value' in answer) && disk.isFull && issuer.health.state !== 'healthy') return;
  if (!('value' in answer)) throw fail(`it mints nothing: ${answer.message}`);
  const svid = X509Svid.parse(answer.value.svid?.chain ?? []);
  const refusal = workloads.refusalOf(svid) ?? workloads.refusalOf(issuer.certificate);
  if (refusal) throw fail(`workloads say that ${refusal.message}`);
  if (readFileSync(join(disk.folder, 'bundle.pem'), 'utf8') !== certificatesToPem(issuer.bundle.roots)) {
    throw fail('bundle.pem has other roots than the feed');
  }
}
