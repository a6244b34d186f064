import { resolveSettings } from '@keybound/daemon/settings';
import { DAY, SECOND } from '@keybound/timing';
import { checkSettings, issuerSettings } from '../../../apps/issuer/dist/settings.js';
import { apply } from './changes.js';
import { check, checkReopened, PROBE } from './checks.js';
import type { Fault } from './disk.js';
import { dealKeysAnew } from './key-cache.js';
import { Random, seedIssuer } from './random.js';
import { anyFault, anyTtl, comeBack, mixOfSteps, waitAMinute, WORKLOADS } from './steps.js';
import { World } from './world.js';

export interface Outcome {
  /** A line for each step. */
  readonly story: readonly string[];
  readonly failure: Error | undefined;
  readonly virtualDays: number;
}

// Most faults need only a few steps, and some need a history.
const STEPS = { usual: 10, everyTenth: 50 };

const LIFETIMES = [
  {},
  { recordRetention: '5s', tokenTtl: '1h', rootTtl: '30d' },
  // With these, years pass in few rotations.
  { intermediateTtl: '180d', tokenKeyTtl: '365d', tokenTtl: '1d', maxTokenTtl: '1d', recordRetention: '5s' },
  { rootTtl: '730d', intermediateTtl: '365d', tokenKeyTtl: '730d', svidTtl: '7d', maxSvidTtl: '30d', tokenTtl: '1h' },
] as const;

/** @param withLog Whether the story has the issuer's log too. */
export async function simulate(seed: number, withLog: boolean): Promise<Outcome> {
  seedIssuer(seed);
  dealKeysAnew();
  const random = new Random(`schedule ${String(seed)}`);
  const lifetimes = random.pick(LIFETIMES);
  const flags = { dataDir: '.', trustDomain: 'example.org', issuerUrl: 'https://localhost', ...lifetimes };
  const settings = await resolveSettings(issuerSettings, { flags, env: {} });
  checkSettings(settings);
  const world: World = new World(random, settings, (line) => withLog && world.tell(`\n      ${line}     `));
  world.story.push(`settings: ${JSON.stringify(lifetimes)}`);
  const beganAt = world.time.now;
  let failure;
  try {
    await play(world, seed % 10 === 0 ? STEPS.everyTenth : STEPS.usual);
  } catch (error) {
    failure = error instanceof Error ? error : new Error(String(error));
  }
  const outcome = { story: [...world.story], failure, virtualDays: (world.time.now - beganAt) / DAY };
  world.disk.disarm();
  await world.stop().catch(() => undefined);
  world.disk.remove();
  return outcome;
}

async function play(world: World, length: number): Promise<void> {
  const { random } = world;
  const [steps, faultRate] = [mixOfSteps(random), random.pick([0.05, 0.15, 0.3])];
  const fault = () => (random.chance(faultRate) ? anyFault(random) : undefined);

  await takeStep(world, () => start(world, 'first start'), fault());
  if (!world.isUp) await takeStep(world, () => start(world, 'start'));
  await takeStep(world, () => apply(world, [...WORKLOADS, PROBE], anyTtl(world)));
  for (let count = 0; count < length; count++) {
    await takeStep(world, world.isUp ? random.weighted(steps(world)).take : () => comeBack(world), fault());
  }

  // However it went, the power is cut once more, and with a right clock and room on its disk it must recover.
  await takeStep(world, async () => {
    world.disk.crash('power cut');
    await world.stop();
    world.disk.isFull = false;
    world.setClock(0);
    await start(world, 'power cut; the clock is right and the disk has room; start');
  });
  await takeStep(world, () => waitAMinute(world));
}

function start(world: World, text: string): Promise<void> {
  world.tell(text);
  return world.start();
}

async function takeStep(world: World, take: () => unknown, fault?: Fault): Promise<void> {
  const { disk, story, time } = world;
  story.push(new Date(time.now).toISOString().slice(0, 19));
  const before = world.isUp && world.issuer;
  world.wasDisturbed = false;
  if (fault) disk.arm(fault);
  await take();
  const { effect } = disk.disarm() ?? {};
  // Right after the answer, before any later flush can make it true.
  if (world.isUp && (effect === 'kill' || effect === 'power cut')) {
    world.disturb(`then ${effect}`);
    disk.crash(effect);
  }
  // Verifiers hear of a change within a second.
  await world.run(SECOND / 2);
  if (!world.isUp) return world.stop();
  if (world.issuer !== before) checkReopened(world);
  await check(world);
}
