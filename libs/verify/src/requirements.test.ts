import { expect, test } from 'vitest';
import * as forGrpc from './grpc/index.js';
import * as forExpress from './http/express.js';
import * as forFastify from './http/fastify.js';
import * as forHttps from './http/https.js';

const verifier = { verify: () => Promise.reject(new Error('no request is made')) };
const handler = () => undefined;

test.each([
  ['https', (given) => forHttps.requireToken(given, {}, handler)],
  ['express', (given) => forExpress.requireToken(given)],
  ['fastify', (given) => forFastify.requireToken(given)],
  ['grpc', (given) => forGrpc.requireToken(given)],
])('%s does not start with an identity, a promise or the scopes in place of a verifier', (_, protect) => {
  for (const wrong of [{ verifier }, Promise.resolve(verifier), { scopes: ['admin'] }, undefined]) {
    expect(() => protect(wrong)).toThrow('the first argument must be a verifier');
  }
  expect(protect(verifier)).toBeTypeOf('function');
});

test('https does not start with the handler in place of the requirements', () => {
  expect(() => forHttps.requireToken(verifier, handler)).toThrow('the handler comes third');
});

test.each([
  [''],
  [null],
  [handler],
  [Promise.resolve({})],
  [new Map()],
  [{ scopes: null }],
  [{ scopes: '' }],
  [{ scopes: false }],
])('no adapter starts with the rules %o, which require nothing by mistake', (rules) => {
  expect(() => forHttps.requireToken(verifier, rules, handler)).toThrow(TypeError);
  for (const { requireToken } of [forExpress, forFastify, forGrpc]) {
    expect(() => requireToken(verifier, rules)).toThrow(/must be/);
  }
});

test('a hole in a list of scopes is no scope', () => {
  expect(() => forExpress.requireToken(verifier, { scopes: Array(1) })).toThrow('scopes must be a list of names');
});
