import { createRegistry, Health, type Logger } from '@keybound/daemon';
import { KubernetesClient } from '@keybound/kubernetes';
import { CLOCK, type Clock } from '@keybound/timing';
import { Module, type DynamicModule } from '@nestjs/common';
import { Registry } from 'prom-client';
import { ClusterTrustBundleReconciler } from './bundles/cluster-trust-bundle.reconciler.js';
import { ConfigMapReconciler } from './bundles/config-map.reconciler.js';
import { DeploymentRestarter } from './identities/deployment-restarter.js';
import { ExpiryReconciler } from './identities/expiry.reconciler.js';
import { IdentityReconciler } from './identities/identity.reconciler.js';
import { KeystorePasswords } from './identities/keystore-passwords.js';
import { PodRefresher } from './identities/pod-refresher.js';
import { SecretKeeper } from './identities/secret-keeper.js';
import { SecretMetrics } from './identities/secret-metrics.js';
import { SecretMinter } from './identities/secret-minter.js';
import { IssuerLink } from './issuer/issuer-link.js';
import { AccountReconciler } from './namespaces/account.reconciler.js';
import { ClusterIdentityReconciler } from './namespaces/cluster-identity.reconciler.js';
import { Coverage } from './namespaces/coverage.js';
import { Operator } from './operator.js';
import { PodCertificateReconciler } from './pod-certificates/pod-certificate.reconciler.js';
import { ClusterResources } from './policy/cluster-resources.js';
import { PolicySync } from './policy/policy-sync.js';
import { PolicyReconciler } from './policy/policy.reconciler.js';
import { RemovalGuard } from './policy/removal-guard.js';
import { Reporter } from './policy/reporter.js';
import { Controllers } from './runtime/controllers.js';
import { LEASE_CLIENT, LOG, SETTINGS, type OperatorSettings } from './settings.js';

@Module({
  providers: [
    { provide: Registry, useFactory: createRegistry },
    Health,
    ...[KubernetesClient, LEASE_CLIENT].map((provide) => ({
      provide,
      inject: [SETTINGS, CLOCK],
      useFactory: ({ kubeconfig }: OperatorSettings, clock: Clock) => KubernetesClient.open(kubeconfig, clock),
    })),
    Controllers,
    IssuerLink,
    ClusterResources,
    PolicySync,
    RemovalGuard,
    Reporter,
    PolicyReconciler,
    SecretKeeper,
    SecretMinter,
    SecretMetrics,
    ExpiryReconciler,
    KeystorePasswords,
    PodRefresher,
    DeploymentRestarter,
    IdentityReconciler,
    Coverage,
    AccountReconciler,
    ClusterIdentityReconciler,
    ConfigMapReconciler,
    ClusterTrustBundleReconciler,
    PodCertificateReconciler,
    Operator,
  ],
})
export class OperatorModule {
  static with(settings: OperatorSettings, log: Logger, clock: Clock): DynamicModule {
    return {
      module: OperatorModule,
      providers: [
        { provide: SETTINGS, useValue: settings },
        { provide: LOG, useValue: log },
        { provide: CLOCK, useValue: clock },
      ],
    };
  }
}
