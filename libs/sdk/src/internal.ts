// For Keybound's own packages. Nothing here is public API.
export { ErrorReporter } from './error-reporter.js';
export type { Generation } from './generation.js';
export { startIdentity } from './load-identity.js';
export { metricsOf } from './metrics.js';
export { resolveOptions, type Settings } from './options.js';
export { startRotation, type Rotation, type RotationOptions } from './rotation.js';
export type { Rotator } from './rotator.js';
export { tokenRequest } from './tokens/token-request.js';
