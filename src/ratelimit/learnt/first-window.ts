const REQUESTS = 8;
const FOR_MS = 500;

/** Only a few requests go until there is an answer, since the first may say that the host wants less. */
export class FirstWindow {
  #endsAt: number | undefined;

  /** @param wanted The requests that would then be in flight. */
  readyAt(now: number, wanted: number): number {
    return wanted <= REQUESTS ? now : (this.#endsAt ?? now);
  }

  sent(now: number): void {
    this.#endsAt ??= now + FOR_MS;
  }

  answered(): void {
    this.#endsAt = 0;
  }
}
