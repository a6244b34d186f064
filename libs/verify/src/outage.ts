/** Tells `onError` of each failed attempt to reach something. Without one, each outage gives one process warning. */
export class Outage {
  private hasFailed = false;

  constructor(private readonly onError: ((error: Error) => void) | undefined) {}

  readonly report = (thrown: unknown): void => {
    const isNew = !this.hasFailed;
    this.hasFailed = true;
    if (this.onError) this.onError(asError(thrown));
    else if (isNew) process.emitWarning(asError(thrown).message, 'KeyboundWarning');
  };

  end(): void {
    this.hasFailed = false;
  }
}

export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}
