import { feedFileOf } from '@keybound/protocol';
import { FakeClock } from '@keybound/testing';
import { SECOND } from '@keybound/timing';
import { expect, test } from 'vitest';
import { MAX_FEED_BYTES, PublishedFeed } from './published-feed.js';

function setUp(namespaces) {
  const [clock, issuer, published] = [new FakeClock(), {}, []];
  issuer.onFeedChange = (listener) => (issuer.listener = listener);
  const feed = new PublishedFeed(
    issuer,
    clock,
    () => namespaces,
    () => published.push(feed.text && JSON.parse(feed.text).feed),
  );
  const change = (text, isTrust = false) => {
    issuer.feedFile = feedFileOf(text, clock.now());
    issuer.listener(isTrust);
  };
  return { clock, feed, change, published };
}

test('keys go out at once, revocations are paced by the number of namespaces, and a new time alone is no news', async () => {
  const { clock, change, published } = setUp(100);
  change('keys', true);
  for (const text of ['one', 'two']) change(text);
  await clock.advance(9 * SECOND);
  expect(published).toEqual(['keys']);
  await clock.advance(SECOND);
  change('two', true);
  change('new keys', true);
  expect(published).toEqual(['keys', 'two', 'new keys']);
});

test('a feed that is too large is taken away, and that is reported', () => {
  const { feed, change, published } = setUp(1);
  change('keys', true);
  change('x'.repeat(MAX_FEED_BYTES), true);
  expect([published, feed.finding?.state]).toEqual([['keys', undefined], 'degraded']);
});
