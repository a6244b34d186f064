import { expect, test } from 'vitest';
import { spiffeChannelOptions } from './spiffe-channel.js';

const serverNameFor = (target) => spiffeChannelOptions(target)['grpc.ssl_target_name_override'];

test.each([
  '127.0.0.1',
  '127.0.0.1:443',
  '::1',
  '[::1]:443',
  'dns:127.0.0.1:443',
  'dns:///127.0.0.1:443',
  'dns://127.0.0.53:53/[::1]:443',
  'ipv4:127.0.0.1:443,127.0.0.2:443',
  'ipv4:///127.0.0.1',
  'ipv6:[::1]:443,[::2]:443',
  'ipv6:::1',
])('%s sends no address as the TLS server name', (target) => {
  expect(serverNameFor(target)).toBe('spiffe.invalid');
});

test.each(['payments:443', 'dns:443', 'dns:///payments:443', 'dns://127.0.0.53/payments', 'unix:///run/a.sock'])(
  '%s keeps its name, by which a proxy may route',
  (target) => expect(serverNameFor(target)).toBeUndefined(),
);
