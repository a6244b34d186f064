// What can happen next, and how likely each is.
import { DAY, formatDuration, HOUR, MINUTE, SECOND } from '@keybound/timing';
import * as changes from './changes.js';
import type { Fault } from './disk.js';
import type { Certificate } from './model.js';
import type { Random } from './random.js';
import * as requests from './requests.js';
import { RECOVERY, type World } from './world.js';

export interface Step {
  readonly weight: number;
  readonly take: () => unknown;
}

export const WORKLOADS = ['sim/a', 'sim/b'] as const;
const YEAR = 365 * DAY;
const LONGEST_WAIT_TURNS = 8;

const anyWorkload = ({ random }: World) => random.pick(WORKLOADS);

export function anyTtl({ random, settings }: World): string {
  return formatDuration(random.pick([10 * MINUTE, HOUR, settings.maxSvidTtl, settings.maxSvidTtl]));
}

function anyJoinToken(world: World) {
  return requests.createJoinToken(world, anyWorkload(world), world.random.scale(MINUTE / SECOND, (30 * DAY) / SECOND));
}

async function join(world: World): Promise<Certificate | undefined> {
  const { random, model } = world;
  const token =
    (random.chance(0.5) ? random.pick(model.joinTokens.slice(-3)) : undefined) ?? (await anyJoinToken(world));
  return token && world.isUp ? requests.join(world, token, random.pick([1, 1, 2])) : undefined;
}

/** Uses a certificate that has not expired, and gets one first if need be. */
async function withCertificate<T>(world: World, use: (world: World, certificate: Certificate) => Promise<T>) {
  const certificate = world.random.pick(world.model.certificates.slice(-4)) ?? (await join(world));
  return certificate && world.isUp ? use(world, certificate) : undefined;
}

async function revokeToken(world: World): Promise<void> {
  const token = world.random.pick(world.model.tokens) ?? (await withCertificate(world, requests.getToken));
  if (token && world.isUp) await changes.revokeToken(world, token);
}

function setClock(world: World, isRight: boolean): void {
  const { random } = world;
  const size = random.pick([
    random.scale(2 * MINUTE, 2 * DAY),
    random.scale(DAY, 3 * YEAR),
    random.scale(YEAR / 4, 3 * YEAR),
  ]);
  const isAhead = random.chance(0.6);
  world.setClock(isRight ? 0 : isAhead ? size : -size);
  world.tell(
    isRight ? 'the clock is set right;' : `the clock is ${formatDuration(size)} ${isAhead ? 'ahead' : 'behind'};`,
  );
}

async function leap(world: World): Promise<void> {
  const { random } = world;
  setClock(world, !world.isClockRight && random.chance(0.8));
  if (random.chance(0.5)) world.disconnect();
  if (random.chance(0.3)) return;
  world.tell('wait 20s;');
  for (let turn = 0; turn < 2; turn++) await world.run(RECOVERY.turnMs);
}

function setFull(world: World, isFull: boolean): void {
  world.disk.isFull = isFull;
  world.disturb(isFull ? 'the disk is full' : 'the disk has room');
}

/** The minute in which the issuer must recover, if its troubles have ended. */
export async function waitAMinute(world: World): Promise<void> {
  world.tell('wait 1m;');
  for (let turn = 0; turn < RECOVERY.turns; turn++) await world.run(RECOVERY.turnMs);
}

async function wait(world: World): Promise<void> {
  const { random, settings } = world;
  if (!world.isCalm && world.isClockRight && !world.disk.isFull) {
    await waitAMinute(world);
    return;
  }
  // No stall is so long that a key misses its turn.
  const turnMs = Math.min(settings.rootTtl / 8, settings.intermediateTtl / 4, settings.tokenKeyTtl / 4);
  const longest = LONGEST_WAIT_TURNS * turnMs;
  const mayBeBelieved = world.isClockRight || random.chance(0.1);
  const most = mayBeBelieved ? longest : Math.min(longest, world.probationLeftMs - HOUR);
  const ms = random.scale(random.pick([MINUTE, most / 8]), Math.max(most, MINUTE));
  world.tell(`wait ${formatDuration(ms)};`);
  for (let left = ms; left > 0; left -= turnMs) await world.run(Math.min(left, turnMs));
  // One thing leads to another: a new intermediate, to a new certificate of its own.
  await world.run(RECOVERY.turnMs);
}

function freeze(world: World): void {
  const ms = world.random.scale(2 * MINUTE, 2 * YEAR);
  world.tell(`freeze for ${formatDuration(ms)};`);
  world.freeze(ms);
}

async function stop(world: World): Promise<void> {
  const how = world.random.pick(['stop', 'stop', 'kill', 'power cut'] as const);
  world.tell(`${how};`);
  if (how !== 'stop') world.disk.crash(how);
  await world.stop();
}

/** The only step that can follow a stop or a crash. */
export async function comeBack(world: World): Promise<void> {
  const { random } = world;
  const downMs = random.chance(0.7)
    ? random.scale(SECOND, 2 * DAY)
    : random.scale(random.pick([DAY, YEAR / 2]), 3 * YEAR);
  world.time.now += downMs;
  world.tell(`down for ${formatDuration(downMs)};`);
  if (random.chance(world.isClockRight ? 0.25 : 0.5)) setClock(world, !world.isClockRight);
  if (world.disk.isFull && random.chance(0.5)) setFull(world, false);
  world.tell('start');
  await world.start();
}

export function anyFault(random: Random): Fault {
  const at = random.pick(['any', 'any', 'commit', 'flush'] as const);
  const after = random.scale(1, at === 'any' ? random.pick([12, 150]) : 4) - 1;
  return { at, after, effect: random.pick(['error', 'error', 'rollback', 'rollback', 'kill', 'power cut'] as const) };
}

/** Each seed has its own mix, so that some dwell on what an even one would seldom bring together. */
export function mixOfSteps(random: Random): (world: World) => Step[] {
  const emphasis = Array.from({ length: 20 }, () => random.pick([0.2, 1, 1, 3]));
  return (world) => {
    const banned = WORKLOADS.find((workload) => world.model.isBanned(workload));
    const missing = WORKLOADS.find((workload) => !world.model.exists(workload));
    return [
      step(missing ? 5 : 1.5, () => changes.apply(world, [missing ?? anyWorkload(world)], anyTtl(world))),
      step(missing ? 0 : 0.5, () => changes.remove(world, `identity ${anyWorkload(world)}`)),
      step(1, () => requests.mint(world, anyWorkload(world))),
      step(1, () => anyJoinToken(world)),
      step(2, () => join(world)),
      step(2, () => withCertificate(world, requests.renew)),
      step(2, () => withCertificate(world, requests.getToken)),
      step(2, () => withCertificate(world, changes.revokeCertificate)),
      step(2, () => revokeToken(world)),
      step(0.5, () => changes.ban(world, anyWorkload(world))),
      step(banned ? 3 : 0, () => changes.remove(world, `ban ${banned ?? ''}`)),
      step(1, () => changes.rotateRoot(world)),
      step(0.5, () => changes.replaceKeys(world)),
      step(6, () => wait(world)),
      step(2, () => stop(world)),
      step(world.isClockRight ? 2 : 6, () => leap(world)),
      step(world.disk.isFull ? 8 : 0.7, () => setFull(world, !world.disk.isFull)),
      step(0.5, () => freeze(world)),
    ].map(({ weight, take }, index) => ({ weight: weight * (emphasis[index] ?? 1), take }));
  };
}

function step(weight: number, take: Step['take']): Step {
  return { weight, take };
}
