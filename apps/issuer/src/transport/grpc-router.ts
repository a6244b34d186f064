import type {
  MethodDefinition,
  sendUnaryData,
  Server,
  ServerUnaryCall,
  ServerWritableStream,
  StatusObject,
} from '@grpc/grpc-js';
import { socketOfCall } from '@keybound/protocol';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Audit } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import { LOCAL_CALLER, type Caller } from '../request/caller.js';
import { Freshness } from '../storage/freshness.js';
import { endOfTurn } from './end-of-turn.js';
import { Gate } from './gate.js';
import { operationOf, statusOf } from './grpc-status.js';

/** Where a server's calls come from: the admin socket, or TLS connections. */
type Origin = 'local' | 'network';

/** Routes gRPC calls to typed handlers. Each is told who is calling at that moment, and its refusals are audited here. */
@Injectable()
export class GrpcRouter {
  private readonly routes: ((server: Server, origin: Origin) => void)[] = [];

  constructor(
    private readonly gate: Gate,
    private readonly audit: Audit,
    private readonly freshness: Freshness,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  unary<Request, Response>(
    method: MethodDefinition<Request, Response>,
    handle: (
      request: Request,
      caller: Caller,
      call: ServerUnaryCall<Request, Response>,
    ) => NoInfer<Response> | Promise<NoInfer<Response>>,
  ): void {
    const operation = operationOf(method);
    this.routes.push((server, origin) => {
      const handler = (call: ServerUnaryCall<Request, Response>, respond: sendUnaryData<Response>) => {
        void this.dispatch(method, call, origin, respond, async (caller) => {
          const answer = () => this.freshness.withCatchUp(() => handle(call.request, caller, call));
          respond(null, await this.audit.answering(operation, answer));
        });
      };
      server.register(method.path, handler, method.responseSerialize, method.requestDeserialize, 'unary');
    });
  }

  /** A `unary` whose handlers run only if `guard` does not throw. */
  guardedBy(guard: (caller: Caller) => void): GrpcRouter['unary'] {
    return (method, handle) => {
      this.unary(method, (request, caller, call) => {
        guard(caller);
        return handle(request, caller, call);
      });
    };
  }

  /** The stream ends when `handle` does. */
  serverStream<Request, Response>(
    method: MethodDefinition<Request, Response>,
    handle: (call: ServerWritableStream<Request, Response>, caller: Caller) => Promise<void>,
  ): void {
    this.routes.push((server, origin) => {
      const handler = (call: ServerWritableStream<Request, Response>) => {
        const fail = (error: StatusObject) => call.emit('error', error);
        void this.dispatch(method, call, origin, fail, (caller) => handle(call, caller).then(() => void call.end()));
      };
      server.register(method.path, handler, method.responseSerialize, method.requestDeserialize, 'serverStream');
    });
  }

  addTo(server: Server, origin: Origin): void {
    for (const add of this.routes) add(server, origin);
  }

  private async dispatch(
    method: { readonly path: string; readonly responseStream: boolean },
    call: object,
    origin: Origin,
    fail: (error: StatusObject) => void,
    handle: (caller: Caller) => Promise<void>,
  ): Promise<void> {
    const start = this.clock.monotonic();
    const operation = operationOf(method);
    const caller = origin === 'local' ? LOCAL_CALLER : this.gate.identify(socketOfCall(call));
    try {
      if (!method.responseStream) await endOfTurn();
      await handle(caller);
    } catch (error) {
      const refusal = Refusal.from(error);
      this.audit.refused(operation, caller, refusal);
      fail(statusOf(refusal));
    }
    if (!method.responseStream) this.audit.answered(operation, this.clock.monotonic() - start);
  }
}
