import { FakeClock } from '@keybound/testing';
import { expect, test } from 'vitest';
import { LoginLimits } from './login-limits.js';

test('many addresses together cannot start sign-ins without bound, nor stop a refresh by trying', () => {
  const limits = new LoginLimits({ loginRateLimit: 1 }, new FakeClock());
  const from = (index) => ({ address: `address ${index}` });
  for (let index = 0; index < 100; index++) limits.chargeStart(from(index));
  expect(() => limits.chargeStart(from(100))).toThrow('10 sign-ins a second in all');
  expect(() => limits.chargeToken(from(100))).not.toThrow();
});
