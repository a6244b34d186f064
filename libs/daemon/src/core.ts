// All but the metrics library, for a program that must start fast and stay small.
export { drain, drainGrpc } from './drain.js';
export { degraded, Health, unable, type Finding, type HealthReport, type HealthState } from './health.js';
export { formatAddress, listen, peerAddress, type Address } from './listen.js';
export { LogOutput } from './log-output.js';
export { createLogger, logOutputOf, type Logger } from './logger.js';
export { OpsServer } from './ops-server.js';
export { runUntilSignalled, StartError, type Service } from './service.js';
export { writeToStderr } from './standard-streams.js';
export { listenOnSocket } from './unix-socket.js';
