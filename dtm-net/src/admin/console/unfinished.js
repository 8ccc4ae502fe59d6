// The transactions that take long, and the button that retries them.

import { ask, reason, repair } from "./api.js";
import { $, age, setText } from "./dom.js";
import { ROWS, link, table } from "./table.js";

/** How long a retry's result stays, and how long if other transactions have got stuck since. */
const RESULT_STAYS_MS = 10000;
const READ_MS = 2000;

const button = /** @type {HTMLButtonElement} */ ($("retry"));
const fill = table("unfinished", (/** @type {Txn} */ it) => it.id, {
  Transaction: (it) => link(it.id),
  State: (it) => it.state,
  Age: (it) => age(it.age_seconds),
  Class: (it) => it.class,
  "Waits for": (it) => it.waits_for,
  "Last error": (it) => it.last_error,
});

/** @type {string[]} */
let stuck = [];
/**
 * The retry whose result is shown, and what was stuck when it came.
 * @type {{ at: number, stuck: string[] } | null}
 */
let shown = null;

/** @type {(allowsRepairs: boolean) => Promise<void>} */
export async function refreshUnfinished(allowsRepairs) {
  /** @type {Txn[]} */
  const txns = await ask(`transactions?older_than=1&limit=${ROWS}`, { seconds: 5 });
  fill(txns);
  stuck = txns.filter((it) => it.state !== "active").map((it) => it.id);
  button.hidden = !allowsRepairs || !stuck.length;
  const hasNews = stuck.some((id) => !shown?.stuck.includes(id));
  if (shown && performance.now() - shown.at > (hasNews ? READ_MS : RESULT_STAYS_MS)) {
    shown = null;
    setText($("retried"), "");
  }
}

button.addEventListener("click", async () => {
  [button.disabled, shown] = [true, null];
  setText($("retried"), "Trying…");
  const result = await repair({ action: "retry" }).then(
    ({ retried }) => `${retried.finished_count} finished, ${retried.unfinished_count} still unfinished`,
    reason,
  );
  setText($("retried"), result);
  [button.disabled, shown] = [false, { at: performance.now(), stuck }];
});
