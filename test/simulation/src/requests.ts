// What workloads and the administrator ask for. Each request judges its answer by the model, and then updates the model.
import { createCsr, generateKeyPair } from '@keybound/pki';
import { AdminServiceService as Admin, SvidServiceService, TokenServiceService } from '@keybound/protocol';
import { X509Svid } from '@keybound/spiffe';
import { workloadId } from '@keybound/testing';
import { DAY, formatDuration, MINUTE, SECOND } from '@keybound/timing';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import type { Answer, Peer } from './issuer.js';
import { raised, type Certificate, type Fact, type JoinToken, type Line, type Token } from './model.js';
import { Violation, type Property } from './violation.js';
import type { World } from './world.js';

/** The audience of every token. */
export const SERVICE = 'sim/service';

const csr = await createCsr((await generateKeyPair()).privateKey);

/** Whether the request has taken effect. */
export function factOf(answer: Answer<unknown>): Fact {
  if ('value' in answer) return 'yes';
  return ['unavailable', 'internal', 'crashed'].includes(answer.reason) ? 'maybe' : 'no';
}

/** @param forbidden Whether the request must be refused. With `no` it must be granted, unless the issuer is in trouble. */
export function judge(
  world: World,
  answer: Answer<unknown>,
  forbidden: Fact,
  property: Property = 'what was revoked stays refused',
): void {
  world.tell(`-> ${'value' in answer ? 'ok' : answer.reason};`);
  if ('value' in answer) {
    if (forbidden === 'yes') throw new Violation(property, 'that had to be refused');
  } else if (factOf(answer) === 'no') {
    if (forbidden === 'no') throw new Violation('what was acknowledged is kept', answer.message);
  } else if (forbidden === 'no' && world.isCalm) throw new Violation('it recovers within a minute', answer.message);
}

function strongest(...facts: (Fact | boolean)[]): Fact {
  return facts.reduce<Fact>((sum, fact) => raised(sum, fact === true ? 'yes' : fact || 'no'), 'no');
}

function isShutOut({ model }: World, { workload, life }: Pick<Line, 'workload' | 'life'>): boolean {
  return (
    !model.exists(workload) || model.isBanned(workload) || (life ?? model.lifeOf(workload)) !== model.lifeOf(workload)
  );
}

/** A credential may be refused near its end, and whenever the clock is wrong. */
function mayBeOutOfDate({ time, isClockRight }: World, expiresAt: number): Fact {
  return isClockRight && time.now + MINUTE < expiresAt ? 'no' : 'maybe';
}

export function requestSvid(world: World, peer: Peer, { workload = '', joinToken = '' }) {
  const proof = joinToken ? { kind: { $case: 'joinToken', value: joinToken } as const } : undefined;
  const order = { csr, spiffeId: workload && workloadId(workload), ttlSeconds: 0 };
  return world.issuer.call(SvidServiceService.mintSvid, { proof, order }, peer);
}

function keep(world: World, answer: Awaited<ReturnType<typeof requestSvid>>, line: Line): Certificate | undefined {
  if (!('value' in answer)) return undefined;
  const svid = X509Svid.parse(answer.value.svid?.chain ?? []);
  const dropped = world.isClockRight ? 'no' : 'maybe';
  const certificate: Certificate = {
    name: world.model.newName('certificate'),
    svid,
    line,
    expiresAt: svid.notAfter,
    dropped,
  };
  world.model.certificates.push(certificate);
  world.tell(`${certificate.name} for ${formatDuration(svid.notAfter - world.time.wall)};`);
  return certificate;
}

export async function mint(world: World, workload: string): Promise<Certificate | undefined> {
  const line: Line = { workload, life: undefined, revoked: 'no' };
  world.tell(`mint ${workload}`);
  const answer = await world.time.finish(requestSvid(world, 'admin', { workload }));
  judge(world, answer, strongest(isShutOut(world, line)));
  return keep(world, answer, line);
}

export async function createJoinToken(
  world: World,
  workload: string,
  ttlSeconds: number,
): Promise<JoinToken | undefined> {
  const { model } = world;
  const name = model.newName('join-token');
  world.tell(`create ${name} of ${workload} for ${formatDuration(ttlSeconds * SECOND)}`);
  const answer = await world.call(Admin.createJoinToken, { spiffeId: workloadId(workload), ttlSeconds });
  judge(world, answer, strongest(!model.exists(workload), model.isBanned(workload) && 'maybe'));
  if (!('value' in answer)) return undefined;
  const { token: secret, expiresAt } = answer.value;
  const token: JoinToken = {
    name,
    secret,
    workload,
    life: model.lifeOf(workload),
    expiresAt: expiresAt * SECOND,
    spent: 'no',
  };
  model.joinTokens.push(token);
  return token;
}

/** @param racers How many present the token at once. */
export async function join(world: World, token: JoinToken, racers = 1): Promise<Certificate | undefined> {
  const { name, secret, workload, life, expiresAt } = token;
  world.tell(`join with ${name}${racers > 1 ? ', twice at once' : ''}`);
  const requests = Array.from({ length: racers }, () => requestSvid(world, 'anonymous', { joinToken: secret }));
  const answers = await world.time.finish(Promise.all(requests));
  const order: Fact[] = ['yes', 'maybe', 'no'];
  let certificate;
  for (const answer of answers.sort((a, b) => order.indexOf(factOf(a)) - order.indexOf(factOf(b)))) {
    const hasExpired = world.time.wall > expiresAt + SECOND;
    // No join token lasts longer, so a clock that was ahead has dated this one.
    const isMisdated = expiresAt > world.time.wall + 30 * DAY && 'maybe';
    const isOutOfDate = strongest(hasExpired, isMisdated, mayBeOutOfDate(world, expiresAt));
    const forbidden = strongest(token.spent, isShutOut(world, token), isOutOfDate);
    judge(world, answer, forbidden, token.spent === 'yes' || hasExpired ? 'a join token works once' : undefined);
    token.spent = raised(token.spent, factOf(answer));
    certificate ??= keep(world, answer, { workload, life, revoked: 'no' });
  }
  return certificate;
}

export async function renew(world: World, { name, svid, line, expiresAt }: Certificate): Promise<void> {
  world.tell(`renew ${name}`);
  const answer = await world.time.finish(requestSvid(world, svid, {}));
  const isTooEarly = world.time.now < svid.notBefore && 'maybe';
  const isFromNoToken = line.life === undefined;
  judge(
    world,
    answer,
    strongest(line.revoked, isFromNoToken, isShutOut(world, line), isTooEarly, mayBeOutOfDate(world, expiresAt)),
  );
  keep(world, answer, line);
}

export function requestToken(world: World, svid: X509Svid) {
  return world.call(TokenServiceService.issueToken, { audience: workloadId(SERVICE), scopes: [] }, svid);
}

export async function getToken(
  world: World,
  { name, svid, line, expiresAt, dropped }: Certificate,
): Promise<Token | undefined> {
  const { model } = world;
  world.tell(`get a token with ${name}`);
  const answer = await requestToken(world, svid);
  const isShut = isShutOut(world, { ...line, life: undefined });
  judge(
    world,
    answer,
    strongest(line.revoked, dropped, isShut, isShutOut(world, line) && 'maybe', mayBeOutOfDate(world, expiresAt)),
  );
  if (!('value' in answer)) return undefined;
  const [claims, { kid }] = [decodeJwt(answer.value.accessToken), decodeProtectedHeader(answer.value.accessToken)];
  if (claims.scope !== model.resources.get('policy')) {
    throw new Violation('what was acknowledged is kept', `the token has the scope ${String(claims.scope)}`);
  }
  const token: Token = {
    name: model.newName('token'),
    claims,
    keyId: kid,
    line,
    expiresAt: (claims.exp ?? 0) * SECOND,
    dropped: world.isClockRight ? 'no' : 'maybe',
    revoked: 'no',
  };
  model.tokens.push(token);
  world.tell(`${token.name} for ${formatDuration(token.expiresAt - world.time.wall)};`);
  return token;
}
