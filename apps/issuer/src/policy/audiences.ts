import type { ResourceOf } from '@keybound/resources';
import { SpiffeId } from '@keybound/spiffe';
import { Inject, Injectable } from '@nestjs/common';
import { Refusal } from '../refusal.js';
import { spiffeIdField } from '../request/spiffe-id-field.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { ResourceIndex } from './resource-index.js';

/** A service that a token is asked for. Policy goes by its ID, whichever name was used. */
export interface Audience {
  readonly id: SpiffeId;
  readonly alias?: string;
}

/** Finds the service that an audience names: by its SPIFFE ID, or by an AudienceAlias. */
@Injectable()
export class Audiences {
  private readonly aliases = new Map<string, ResourceOf<'AudienceAlias'>>();

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    index: ResourceIndex,
  ) {
    index.follow('AudienceAlias', (before, after) => {
      // One apply can hand an alias from this resource to another, which may have been put first.
      if (before && this.aliases.get(before.spec.audience) === before) this.aliases.delete(before.spec.audience);
      if (after) this.aliases.set(after.spec.audience, after);
    });
  }

  /** @param field The name of the request's field, for a refusal. */
  resolve(field: string, text: string): Audience {
    if (!text.startsWith('https://')) return { id: spiffeIdField(field, text, 'invalid_target') };
    const id = this.serviceBehind(text);
    if (id) return { id, alias: text };
    throw new Refusal(
      'invalid_target',
      `${field}: no AudienceAlias has exactly this URL; give the service's SPIFFE ID`,
    );
  }

  standsFor(audience: string, service: SpiffeId | string): boolean {
    return [audience, this.serviceBehind(audience)?.toString()].includes(service.toString());
  }

  private serviceBehind(alias: string): SpiffeId | undefined {
    const spec = this.aliases.get(alias)?.spec;
    const workload = spec && { namespace: spec.namespace, serviceAccount: spec.serviceAccountName };
    return workload && SpiffeId.ofWorkload(this.settings.trustDomain, workload);
  }
}
