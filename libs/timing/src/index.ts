export { Backoff, keepRunning } from './backoff.js';
export { at, CLOCK, holdProcess, sleep, sleepUntil, systemClock, waitFor, type Cancel, type Clock } from './clock.js';
export { DurationError, formatDuration, parseDuration, DAY, HOUR, MINUTE, SECOND } from './duration.js';
export { renewalTime } from './renewal.js';
