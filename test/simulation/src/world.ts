import type { MethodDefinition } from '@grpc/grpc-js';
import { Bundle } from '@keybound/spiffe';
import { DAY, SECOND } from '@keybound/timing';
import type { IssuerSettings } from '../../../apps/issuer/dist/settings.js';
import { LONGEST_SILENCE_MS } from '../../../apps/issuer/dist/storage/settled-time.js';
import { Disk } from './disk.js';
import { Issuer, type Answer, type Peer } from './issuer.js';
import { Model } from './model.js';
import type { Random } from './random.js';
import { Violation } from './violation.js';
import { VirtualTime } from './virtual-time.js';
import { Workloads } from './workloads.js';

/** The issuer has a minute to recover, which passes in this many turns of its timers. */
export const RECOVERY = { turns: 6, turnMs: 10 * SECOND };

/** One issuer's machine, its workloads, and the story so far. */
export class World {
  readonly model = new Model();
  readonly time = new VirtualTime(Date.UTC(2030, 0, 1));
  readonly disk = Disk.mount((fault) => this.disturb(`fault: ${fault}`));
  /** The last line is the step under way. */
  readonly story: string[] = [];
  /** Whether the administrator has done something after which workloads that were not connected need a new bundle. */
  owesBundle = true;
  /** Whether a fault has struck during this step. */
  wasDisturbed = false;
  private running: Issuer | undefined;
  private quietTurns = 0;
  /** How long the issuer has run since it last had a minute with the right time. */
  private misledMs = 0;
  private readonly trueWorkloads: Workloads;
  /** An issuer cannot know that its date is wrong. It is judged meanwhile by workloads that have the same date. */
  private readonly misledWorkloads: Workloads;

  constructor(
    readonly random: Random,
    readonly settings: IssuerSettings,
    private readonly onLog: (line: string) => void,
  ) {
    const none = new Bundle(settings.trustDomain, []);
    this.trueWorkloads = new Workloads(none, () => this.time.now);
    this.misledWorkloads = new Workloads(none, () => this.time.wall);
  }

  get isUp(): boolean {
    return this.running !== undefined && !this.disk.hasCrashed;
  }

  get issuer(): Issuer {
    if (!this.running) throw new Error('the issuer is not running');
    return this.running;
  }

  get isClockRight(): boolean {
    return this.time.errorMs === 0;
  }

  /** Whether it has had its minute since the last trouble ended. */
  get isCalm(): boolean {
    return this.isUp && this.quietTurns >= RECOVERY.turns;
  }

  get workloads(): Workloads {
    return this.isClockRight ? this.trueWorkloads : this.misledWorkloads;
  }

  /** How much longer the clock can be wrong before the issuer may believe it (docs/authority.md). */
  get probationLeftMs(): number {
    return Math.max(3 * DAY, this.settings.maxSvidTtl) - this.misledMs;
  }

  tell(text: string): void {
    this.story.push(`${this.story.pop() ?? ''} ${text}`);
  }

  disturb(text: string): void {
    this.tell(`[${text}]`);
    this.wasDisturbed = true;
    this.quietTurns = 0;
  }

  setClock(errorMs: number): void {
    if (this.isClockRight) this.misledWorkloads.bundle = this.trueWorkloads.bundle;
    this.time.errorMs = errorMs;
    this.quietTurns = 0;
  }

  disconnect(): void {
    this.trueWorkloads.isConnected = this.misledWorkloads.isConnected = false;
  }

  async start(): Promise<void> {
    const settings = { ...this.settings, dataDir: this.disk.folder };
    const hasCrashed = () => this.disk.hasCrashed;
    const issuer = (this.running = new Issuer({
      settings,
      clock: this.time.newClock(),
      onLog: this.onLog,
      hasCrashed,
    }));
    this.quietTurns = 0;
    try {
      await this.time.finish(issuer.start());
    } catch (error) {
      if (error instanceof Violation) throw error;
      if (!this.wasDisturbed && !this.disk.isFull)
        throw new Violation('it recovers within a minute', `no start: ${String(error)}`);
      this.tell('-> no start');
      this.disk.crash('kill');
    }
  }

  /** Stops the issuer in good order or, after a crash, clears away what is left of it. */
  async stop(): Promise<void> {
    if (this.running) await this.time.finish(this.running.stop());
    this.running = undefined;
    this.disk.hasCrashed = false;
    this.disconnect();
  }

  call<Request, Response>(
    method: MethodDefinition<Request, Response>,
    request: Request,
    peer: Peer = 'admin',
  ): Promise<Answer<Response>> {
    return this.time.finish(this.issuer.call(method, request, peer));
  }

  /** Lets the issuer run for `ms`, in one turn of its timers. */
  async run(ms: number): Promise<void> {
    if (!this.isUp) return;
    const isTroubled = !this.isClockRight || this.disk.isFull;
    this.quietTurns = isTroubled ? 0 : this.quietTurns + Number(ms >= RECOVERY.turnMs);
    if (!this.isClockRight || this.misledMs > 0) this.misledMs += ms;
    let leftMs = ms;
    for (; leftMs > LONGEST_SILENCE_MS; leftMs -= LONGEST_SILENCE_MS) {
      this.time.now += LONGEST_SILENCE_MS;
      this.issuer.lookAtClock();
    }
    await this.time.stride(leftMs);
    if (!this.isClockRight && this.probationLeftMs <= 0) this.believeClock();
    this.model.expire(this.time.now);
    if (this.isUp) this.observe();
  }

  /** The process stands still, as in a paused virtual machine, and loses its connections. */
  freeze(ms: number): void {
    this.time.now += ms;
    this.quietTurns = 0;
    this.disconnect();
  }

  private observe(): void {
    const { issuer, model } = this;
    for (const id of [...issuer.bundle.roots.map(({ serialNumber }) => serialNumber), ...issuer.tokenKeyIds])
      model.published.add(id);
    this.trueWorkloads.follow(issuer, this.owesBundle && this.isClockRight);
    if (!this.isClockRight) this.misledWorkloads.follow(issuer, this.owesBundle);
    if (!this.isCalm) return;
    this.owesBundle = false;
    this.misledMs = 0;
  }

  // A clock that is wrong for a whole probation is believed, and what it has erased stays so.
  private believeClock(): void {
    this.model.expire(this.time.wall);
    this.model.dropKeys('maybe');
    this.owesBundle = true;
  }
}
