// Lock waits and deadlocks.

import { ask } from "./api.js";
import { time } from "./dom.js";
import { table } from "./table.js";

const waits = table("waits", (/** @type {Locks["waits"][0]} */ it) => `${it.waiter} ${it.place} ${it.holder}`, {
  Waiter: (it) => it.waiter,
  "Waits in": (it) => it.place,
  For: (it) => it.holder,
});

const deadlocks = table("deadlocks", (/** @type {Locks["deadlocks"][0]} */ it) => `${it.time} ${it.victim}`, {
  When: (it) => time(it.time),
  Victim: (it) => it.victim,
  Cycle: (it) => it.cycle,
});

/** @type {() => Promise<void>} */
export async function refreshLocks() {
  /** @type {Locks} */
  const locks = await ask("locks", { seconds: 5 });
  waits(locks.waits);
  deadlocks(locks.deadlocks.reverse());
}
