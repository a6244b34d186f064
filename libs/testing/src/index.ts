export { eventually } from './eventually.js';
export { FakeClock } from './fake-clock.js';
export { forwardedHeaders } from './forwarded-headers.js';
export { httpsRequest, type HttpsOptions, type HttpsResponse } from './https-request.js';
export { newKeyPair } from './new-key-pair.js';
export { accessPolicy, TestIssuer, workloadId, workloadIdentity, type TestIssuerOptions } from './test-issuer.js';
export {
  cleanUp,
  freePort,
  keybound,
  KEYBOUND_BIN,
  run,
  scratchFolder,
  TestProcess,
  type Outcome,
} from './processes.js';
export { TestCa, type LeafOverrides } from './test-ca.js';
export { TestConnections } from './test-connections.js';
export { TestDpopKey, type ProofOverrides } from './test-dpop-key.js';
export { TestRedis } from './test-redis.js';
export { TestPostgres } from './test-postgres.js';
export { TestEnvoy, TestNginx, type TestProxyOptions } from './test-proxies.js';
export { TestTokens, type TestTokenKey, type TokenOverrides } from './test-tokens.js';
export { TcpProxy } from './tcp-proxy.js';
export { TestAgent } from './test-agent.js';
export { WrongClock } from './wrong-clock.js';
