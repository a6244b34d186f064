/**
 * A program that is `degraded` still does some of its work, and keeps its place behind a load balancer. One that is
 * `unable` to serve should be sent none.
 */
export type HealthState = 'healthy' | 'degraded' | 'unable';

/** What is wrong with one part of a program. */
export interface Finding {
  readonly state: Exclude<HealthState, 'healthy'>;
  /** For the administrator: what is wrong and, where there is one, the next step. */
  readonly cause: string;
}

export interface HealthReport {
  /** The worst among the findings. */
  readonly state: HealthState;
  /** The worst first. */
  readonly findings: readonly (Finding & { readonly part: string })[];
}

/** Looks only at memory, since every probe and scrape calls it. */
export type HealthCheck = () => Finding | readonly Finding[] | undefined;

export function degraded(cause: string | undefined): Finding | undefined {
  return cause === undefined ? undefined : { state: 'degraded', cause };
}

export function unable(cause: string | undefined): Finding | undefined {
  return cause === undefined ? undefined : { state: 'unable', cause };
}

/** The one source of a program's probes, status and health metrics, so that they cannot disagree. */
export class Health {
  private readonly checks: { readonly part: string; readonly check: HealthCheck }[] = [];

  /** @param part One of a few fixed names, such as `database`: it becomes a metric label. Checks can share one. */
  add(part: string, check: HealthCheck): this {
    this.checks.push({ part, check });
    return this;
  }

  get parts(): string[] {
    return [...new Set(this.checks.map(({ part }) => part))];
  }

  report(): HealthReport {
    const all = this.checks.flatMap(({ part, check }) => [check() ?? []].flat().map((found) => ({ ...found, part })));
    const findings = ['unable', 'degraded'].flatMap((worst) => all.filter(({ state }) => state === worst));
    return { state: findings[0]?.state ?? 'healthy', findings };
  }
}
