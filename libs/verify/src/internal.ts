// For Keybound's own packages. Nothing here is public API.
export { DPOP_ALGORITHMS } from './algorithms.js';
export { subjectTokenOf } from './caller.js';
export { verifierMaker } from './create-verifier.js';
export { ProofChecker } from './dpop/proof-checker.js';
export { WatchedStore } from './dpop/watched-store.js';
export { requestOf } from './grpc/translate.js';
export { refusalHeaders } from './http/refusal.js';
export { FAPI_CIPHERS } from './http/tls-options.js';
export { asError } from './outage.js';
export { TrustedProxy } from './proxy.js';
export { validateScopes } from './requirements.js';
export { stateDirOf, VERIFIER_OPTIONS, verifierSettingsOf, type VerifierSettings } from './settings.js';
export { refuseUnknownOptions } from './unknown-options.js';
export { refusalFor } from './verification-error.js';
export { memoryReplayStoreOn } from './dpop/memory-store-on.js';
export { outsideFailuresOf, verifierOn } from './verifier.js';
