import type { Logger } from '@keybound/daemon';
import { CLOCK, type Clock } from '@keybound/timing';
import { Module, type DynamicModule } from '@nestjs/common';
import { AdminModule } from './admin/admin.module.js';
import { AuthorityModule } from './authority/authority.module.js';
import { ClusterModule } from './cluster/cluster.module.js';
import { ListenersModule } from './listeners/listeners.module.js';
import { loadLogin } from './login/load.js';
import { LOG } from './observability/audit.js';
import { ObservabilityModule } from './observability/observability.module.js';
import { SETTINGS, type IssuerSettings } from './settings.js';
import { SvidsModule } from './svids/svids.module.js';
import { TokensModule } from './tokens/tokens.module.js';
import { TrustModule } from './trust/trust.module.js';

@Module({
  imports: [
    ObservabilityModule,
    SvidsModule,
    TokensModule,
    TrustModule,
    AdminModule,
    AuthorityModule,
    ClusterModule,
    ListenersModule,
  ],
})
export class IssuerModule {
  static async with(settings: IssuerSettings, log: Logger, clock: Clock): Promise<DynamicModule> {
    return {
      module: IssuerModule,
      imports: settings.loginIssuer === undefined ? [] : [await loadLogin(log)],
      global: true,
      providers: [
        { provide: SETTINGS, useValue: settings },
        { provide: LOG, useValue: log },
        { provide: CLOCK, useValue: clock },
      ],
      exports: [SETTINGS, LOG, CLOCK],
    };
  }
}
