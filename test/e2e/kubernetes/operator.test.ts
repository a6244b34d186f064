// Every subject that can share one cluster, issuer and operator. Each test keeps to namespaces of its own.
import { vi } from 'vitest';
import './operator/permissions.js';
import './operator/secrets.js';
import './operator/secret-options.js';
import './operator/pod-refresh.js';
import './operator/service-accounts.js';
import './operator/runtime.js';
import './operator/token-file.js';
import './operator/resources.js';
import './operator/restrictions.js';
import './operator/bundles.js';
import './operator/pod-certificates.js';
import './operator/namespaces.js';
// After them, to find the operator at rest among all that the others have left.
import './operator/idle.js';
// Last, because it replaces the operator.
import './operator/missing-rights.js';

// Many of them only wait, for a renewal or a timeout.
vi.setConfig({ maxConcurrency: 12 });
