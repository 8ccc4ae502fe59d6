// Keeping a part of the page current. Each part asks by itself, so that a slow one holds up no other.

import { reason } from "./api.js";
import { setText } from "./dom.js";
import { token } from "./login.js";

/**
 * Runs `refresh` each second, or so that it takes at most `share` of the time. `notice` says when it has failed.
 * @type {(notice: HTMLElement | null, share: number, refresh: () => Promise<void>) => Promise<never>}
 */
export async function poll(notice, share, refresh) {
  for (;;) {
    const start = performance.now();
    const failure = await (token() ? refresh() : Promise.resolve()).then(() => "", (error) => `This is not current. ${reason(error)}`);
    if (notice) setText(notice, failure);
    const took = performance.now() - start;
    const period = token() ? Math.max(1000, failure ? 0 : took / share) : 100;
    await new Promise((go) => setTimeout(go, period - took));
  }
}
