import { TrustDomain } from '@keybound/spiffe';
import { expect, test } from 'vitest';
import { decideReview } from './decide-review.js';

const SETTINGS = {
  trustDomain: TrustDomain.parse('example.org'),
  operatorServiceAccount: { namespace: 'keybound', name: 'operator' },
};
const account = (name) => ({ username: `system:serviceaccount:${name}` });
const failed = (error) => ({ username: undefined, error });
const decide = (review) => decideReview(SETTINGS, { ...account('shop:cart'), audiences: ['keybound'], ...review });

test.each([
  ['a service account', {}, '/ns/shop/sa/cart'],
  ['one with further audiences', { audiences: ['vault', 'keybound'] }, '/ns/shop/sa/cart'],
  ["the operator's", account('keybound:operator'), '/keybound/operator'],
  ['its namesake in another namespace', account('shop:operator'), '/ns/shop/sa/operator'],
  ['its neighbour', account('keybound:issuer'), '/ns/keybound/sa/issuer'],
])('accepts %s', (_, review, path) => {
  const { id, by } = decide(review);
  expect([id.toString(), by]).toEqual([`spiffe://example.org${path}`, 'service_account']);
});

test.each([
  ['a review that confirms no audience', { audiences: [] }, 'invalid_proof', 'did not confirm the audience'],
  [
    "the API server's own audience",
    { audiences: ['https://kubernetes.default.svc'] },
    'invalid_proof',
    'did not confirm',
  ],
  ['a user', { username: 'ada' }, 'invalid_proof', 'not that of a service account'],
  [
    'a user named after an account',
    { username: 'oidc:system:serviceaccount:shop:cart' },
    'invalid_proof',
    'not that of',
  ],
  ['a name with a path in it', account('shop:cart/sa/admin'), 'invalid_proof', 'not that of'],
  ['a token that failed for no stated cause', failed(undefined), 'invalid_proof', 'not authenticated'],
  ['an expired token', failed('service account token has expired'), 'invalid_proof', 'has expired'],
  ['a deleted pod called "timeout"', failed('pods "timeout" not found'), 'invalid_proof', 'not found'],
  ['a deleted account called etcd', failed('service account shop/etcd has been deleted'), 'invalid_proof', 'deleted'],
  ['for now, while the API server cannot look', failed('etcdserver: request timed out'), 'unavailable', 'try again'],
])('refuses %s', (_, review, reason, words) => {
  expect(() => decide(review)).toThrow(expect.objectContaining({ reason, message: expect.stringContaining(words) }));
});
