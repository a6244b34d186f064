// Builds the issuer from its own NestJS modules. NestJS would do the same, at several times the cost of a start.
import 'reflect-metadata';
import type { DynamicModule, Provider, Type } from '@nestjs/common';
import { PARAMTYPES_METADATA, SELF_DECLARED_DEPS_METADATA } from '@nestjs/common/constants.js';

const STARTING = ['onModuleInit', 'onApplicationBootstrap'] as const;
const STOPPING = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'] as const;

type Hooks = Partial<Record<(typeof STARTING | typeof STOPPING)[number], () => unknown>>;

export class Container {
  private readonly providers = new Map<unknown, Provider>();
  /** Each comes after all that it depends on. */
  private readonly instances: Map<unknown, unknown>;

  /** @param standIns What to give in place of some providers. */
  constructor(root: DynamicModule, standIns: Iterable<readonly [unknown, object]>) {
    this.instances = new Map(standIns);
    this.collect(root, new Set());
  }

  async start(): Promise<void> {
    for (const token of this.providers.keys()) await this.resolve(token);
    for (const hook of STARTING) for (const instance of this.instances.values()) await (instance as Hooks)[hook]?.();
  }

  async stop(): Promise<void> {
    const instances = [...this.instances.values()].reverse() as Hooks[];
    for (const hook of STOPPING) for (const instance of instances) await instance[hook]?.();
  }

  get<T>(token: { readonly prototype: T }): T {
    return this.instances.get(token) as T;
  }

  private collect(module: Type | DynamicModule, seen: Set<unknown>): void {
    if (seen.has(module)) return;
    seen.add(module);
    const listed = (key: 'imports' | 'providers') =>
      ('module' in module ? module[key] : (Reflect.getMetadata(key, module) as unknown)) ?? [];
    if ('module' in module) this.collect(module.module, seen);
    for (const imported of listed('imports') as Type[]) this.collect(imported, seen);
    for (const provider of listed('providers') as Provider[]) {
      this.providers.set('provide' in provider ? provider.provide : provider, provider);
    }
  }

  private async resolve(token: unknown): Promise<unknown> {
    if (!this.instances.has(token)) {
      const provider = this.providers.get(token);
      if (!provider) throw new Error(`the simulation needs a stand-in for ${String(token).slice(0, 60)}`);
      this.instances.set(token, await this.create(provider));
    }
    return this.instances.get(token);
  }

  private async create(provider: Provider): Promise<unknown> {
    if ('useValue' in provider) return provider.useValue;
    if ('useExisting' in provider) return this.resolve(provider.useExisting);
    if ('useFactory' in provider) return provider.useFactory(...(await this.resolveAll(provider.inject ?? [])));
    const Class = 'useClass' in provider ? provider.useClass : provider;
    const tokens = [...((Reflect.getMetadata(PARAMTYPES_METADATA, Class) ?? []) as unknown[])];
    const named = (Reflect.getMetadata(SELF_DECLARED_DEPS_METADATA, Class) ?? []) as {
      index: number;
      param: unknown;
    }[];
    for (const { index, param } of named) tokens[index] = param;
    return new Class(...(await this.resolveAll(tokens)));
  }

  private async resolveAll(tokens: readonly unknown[]): Promise<unknown[]> {
    const instances = [];
    for (const token of tokens) instances.push(await this.resolve(token));
    return instances;
  }
}
