export { createIntermediate, createRoot, type CertificateAuthority, type DeviceKey } from './ca-certificate.js';
export { assembleChain, CaError, checkChain, nameOf, type CaChain } from './ca-chain.js';
export { tryCa } from './ca-trial.js';
export { createCsr, CsrError, readCsr, readPublicKey, type SubjectKey } from './csr.js';
export { generateKeyPair } from './keys.js';
export { BACKDATE_MS, LeafSigner } from './leaf-signer.js';
export { haveSameName, isMistakenFor } from './namesakes.js';
export { flawsOf, unreadableInGo, whyUnreadable } from './strict-peers.js';
export { readSvidDirectory, svidFiles, writeSvidDirectory, type SvidFiles } from './svid-directory.js';
