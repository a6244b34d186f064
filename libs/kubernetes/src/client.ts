import type { IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { systemClock, type Clock } from '@keybound/timing';
import { ApiError, isStatus } from './api-error.js';
import { Connection, type ApiRequest } from './connection.js';
import { Credentials } from './credentials.js';
import type { ApiResource, KubernetesObject, ObjectName } from './objects.js';
import { RetryAfter } from './retry-after.js';

export type Query = Readonly<Record<string, string>>;

export interface Page<T> {
  readonly metadata: { readonly resourceVersion: string; readonly continue?: string };
  readonly items: readonly T[];
}

export interface WatchEvent<T> {
  readonly type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK';
  readonly object: T;
}

interface Status {
  readonly code?: number;
  readonly message?: string;
}

const TIMEOUT_MS = 8000;
// An admission webhook may hang for 30 s and then let the write through. The API server itself gives up at 34 s.
const WRITE_TIMEOUT_MS = 40_000;
const LIST_TIMEOUT_MS = 60_000;
// A refusal, above all an admission policy's, can quote the object: a key as PEM or base64, or a token.
const KEY_OR_TOKEN = /-----BEGIN[^]*?(?:-----END [A-Z ]+-----|$)|[\w+/=.-]{100,}/g;
const MAX_MESSAGE_LENGTH = 2000;

/** The verbs that Keybound uses. Every failure is an {@link ApiError}, and no request waits for ever. */
export class KubernetesClient {
  private readonly retryAfter: RetryAfter;
  private patience: AbortSignal | undefined;

  private constructor(
    private readonly connection: Connection,
    readonly clock: Clock,
  ) {
    this.retryAfter = new RetryAfter(clock);
  }

  /** Without a file it uses the pod's service account. */
  static async open(kubeconfig: string | undefined, clock = systemClock): Promise<KubernetesClient> {
    return new KubernetesClient(new Connection(await Credentials.open(kubeconfig, clock)), clock);
  }

  /** Whether the API server has asked for a pause that is not over. */
  get isPaused(): boolean {
    return this.retryAfter.leftMs > 0;
  }

  /**
   * During a pause nothing is sent, and a request fails at once with 429. After this call it waits for the pause to end
   * instead, and is abandoned when `signal` aborts. Lists and watches always wait, under their own signals.
   */
  waitUntilAborted(signal: AbortSignal): void {
    this.patience = signal;
  }

  get<T>(resource: ApiResource<T>, name: ObjectName): Promise<T | undefined> {
    return orAbsent(this.json<T>('GET', pathOf(resource, name)));
  }

  create<T>(resource: ApiResource<T>, namespace: string | undefined, object: object): Promise<T> {
    return this.json('POST', pathOf(resource, { namespace }), typed(resource, object), writeTimeoutOf(resource));
  }

  /** It fails with 409 if the object has changed since its `resourceVersion`. */
  replace<T extends KubernetesObject>(resource: ApiResource<T>, object: T, subresource?: 'status'): Promise<T> {
    return this.json(
      'PUT',
      pathOf(resource, object.metadata, subresource),
      typed(resource, object),
      writeTimeoutOf(resource),
    );
  }

  /** A JSON merge patch, which fails with 409 if the object has changed since `seen`. */
  patch<T>(
    resource: ApiResource<T>,
    seen: KubernetesObject,
    changes: { readonly metadata?: object } & Record<string, unknown>,
    subresource?: 'status',
  ): Promise<T> {
    const metadata = { ...changes.metadata, resourceVersion: seen.metadata.resourceVersion };
    return this.json(
      'PATCH',
      pathOf(resource, seen.metadata, subresource),
      { ...changes, metadata },
      writeTimeoutOf(resource),
    );
  }

  /** It fails with 409 if the object has changed since `seen`. One that is already gone is no failure. */
  async delete(resource: ApiResource<unknown>, { metadata }: KubernetesObject): Promise<undefined> {
    const preconditions = { resourceVersion: metadata.resourceVersion };
    await orAbsent(this.json('DELETE', pathOf(resource, metadata), { preconditions }, writeTimeoutOf(resource)));
    return undefined;
  }

  /** Across all namespaces. */
  list<T>(resource: ApiResource<T>, query: Query, signal?: AbortSignal): Promise<Page<T>> {
    const accept = acceptOf(resource, 'PartialObjectMetadataList');
    return this.json('GET', withQuery(resource, query), undefined, LIST_TIMEOUT_MS, signal, accept);
  }

  /** Across all namespaces. It calls `onOpen` when the server has accepted the watch, and ends when the server ends it. */
  async *watch<T>(
    resource: ApiResource<T>,
    query: Query,
    signal: AbortSignal,
    onOpen: () => void,
  ): AsyncGenerator<WatchEvent<T>> {
    try {
      await this.retryAfter.passed(signal);
      const response = await this.send({
        method: 'GET',
        path: withQuery(resource, { ...query, watch: 'true' }),
        accept: acceptOf(resource, 'PartialObjectMetadata'),
        signal,
      });
      onOpen();
      for await (const line of linesOf(response)) {
        const event = JSON.parse(line) as WatchEvent<T> | { type: 'ERROR'; object: Status };
        if (event.type === 'ERROR')
          throw new ApiError(event.object.code ?? 500, event.object.message ?? 'the watch failed');
        yield event;
      }
    } catch (error) {
      throw this.toApiError(error);
    }
  }

  /** Whether the cluster has this collection at this version. */
  async serves({ apiVersion, plural }: ApiResource<unknown>): Promise<boolean> {
    const group = await orAbsent(this.json<{ resources: { name: string }[] }>('GET', `/apis/${apiVersion}`));
    return group?.resources.some(({ name }) => name === plural) ?? false;
  }

  close(): void {
    this.connection.close();
  }

  private async json<T>(
    method: string,
    path: string,
    body?: object,
    timeoutMs = TIMEOUT_MS,
    cancel = this.patience,
    accept?: string,
  ): Promise<T> {
    if (cancel) await this.retryAfter.passed(cancel);
    else if (this.retryAfter.leftMs > 0)
      throw new ApiError(429, 'the API server is overloaded, and has asked for a pause');
    const stop = new AbortController();
    const abort = () => stop.abort();
    const cancelTimer = this.clock.after(timeoutMs, () => {
      abort();
      this.connection.dropIdle();
    });
    cancel?.addEventListener('abort', abort);
    try {
      cancel?.throwIfAborted();
      return JSON.parse(await text(await this.send({ method, path, body, accept, signal: stop.signal }))) as T;
    } catch (error) {
      throw this.toApiError(error);
    } finally {
      cancelTimer();
      cancel?.removeEventListener('abort', abort);
    }
  }

  private async send(request: ApiRequest): Promise<IncomingMessage> {
    const response = await this.connection.send(request);
    const { statusCode = 0, headers } = response;
    if (statusCode < 300) return response;
    this.retryAfter.note(response);
    const body = await text(response);
    const { message }: Status = headers['content-type']?.includes('json') ? (JSON.parse(body) as Status) : {};
    const reason = message ? `: ${message.replace(KEY_OR_TOKEN, '[hidden]').slice(0, MAX_MESSAGE_LENGTH)}` : '';
    throw new ApiError(statusCode, `the API server answered ${statusCode}${reason}`);
  }

  private toApiError(cause: unknown): ApiError {
    if (cause instanceof ApiError) return cause;
    // A JSON parser's message quotes the body, which may be a Secret.
    if (cause instanceof SyntaxError || !(cause instanceof Error))
      return new ApiError(0, "the API server's answer is not JSON");
    const reason = cause.name === 'AbortError' ? 'no answer in time' : cause.message;
    return new ApiError(0, `cannot reach the API server at ${this.connection.server}: ${reason}`, { cause });
  }
}

function pathOf(
  { apiVersion, plural }: ApiResource<unknown>,
  { namespace, name }: Partial<ObjectName>,
  subresource?: string,
): string {
  const segments = [...(namespace ? ['namespaces', namespace] : []), plural, name, subresource].flatMap(
    (segment) => segment ?? [],
  );
  return `/${apiVersion === 'v1' ? 'api' : 'apis'}/${apiVersion}/${segments.map(encodeURIComponent).join('/')}`;
}

function writeTimeoutOf({ isUrgent }: ApiResource<unknown>): number {
  return isUrgent ? TIMEOUT_MS : WRITE_TIMEOUT_MS;
}

function acceptOf({ isMetadataOnly }: ApiResource<unknown>, as: string): string | undefined {
  return isMetadataOnly ? `application/json;as=${as};g=meta.k8s.io;v=v1` : undefined;
}

function withQuery(resource: ApiResource<unknown>, query: Query): string {
  return `${pathOf(resource, {})}?${new URLSearchParams(query).toString()}`;
}

function typed({ apiVersion, kind }: ApiResource<unknown>, object: object): object {
  return { ...object, apiVersion, kind };
}

function orAbsent<T>(result: Promise<T>): Promise<T | undefined> {
  return result.catch((error: unknown) => {
    if (isStatus(error, 404)) return undefined;
    throw error;
  });
}

async function* linesOf(response: IncomingMessage): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of response.setEncoding('utf8') as AsyncIterable<string>) {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop() ?? '';
    yield* lines;
  }
}
