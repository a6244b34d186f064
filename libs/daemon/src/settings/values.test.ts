import { describe, expect, test } from 'vitest';
import * as value from './values.js';

describe.each([
  {
    type: value.address,
    good: {
      '127.0.0.1:0': { host: '127.0.0.1', port: 0 },
      '[::1]:65535': { host: '::1', port: 65_535 },
      '[::]:8081': { host: '::', port: 8081 },
      ':8081': { host: '', port: 8081 },
    },
    bad: [
      '',
      '8081',
      ':',
      '[]:80',
      '::8081',
      'localhost',
      'localhost:65536',
      '::1:80',
      'https://localhost:1',
      '[:]:80',
    ],
  },
  {
    type: value.httpsOrigin,
    good: { 'https://LocalHost:8443/': 'https://localhost:8443', 'https://a.example:443': 'https://a.example' },
    bad: ['localhost:8443', 'http://a', 'https://a/path', 'https://a?q', 'https://a#f', 'https://user:secret@a'],
  },
  { type: value.integer(1, 100), good: { 1: 1, 100: 100 }, bad: ['', '0', '101', '-1', '1.5', '1e1', '0x10', '1,0'] },
  { type: value.duration('5s', '1h'), good: { '5s': 5000, '60m': 3_600_000 }, bad: ['4s', '1h1s', '60'] },
  { type: value.logLevel, good: { warn: 'warn' }, bad: ['', 'loud'] },
  { type: value.file, good: { '-': '-' }, bad: [''] },
  { type: value.directory, good: { './~': './~' }, bad: ['', '~', '~/data'] },
])('$type.placeholder', ({ type, good, bad }) => {
  test.each(Object.entries(good))('reads %j', (text, expected) => {
    expect(type.parse(text)).toEqual(expected);
  });

  test.each(bad)('refuses %j', (text) => {
    expect(() => type.parse(text)).toThrow(/^must /);
  });
});
