// The sections that the node's status fills.

import { $, age, element, setChildren, setText, time } from "./dom.js";
import { link, table } from "./table.js";

const backlogs = table("backlogs", (/** @type {Backlog} */ it) => it.store, {
  Store: (it) => it.store,
  Messages: (it) => it.messages,
  Oldest: (it) => (it.messages ? age(it.oldest_seconds) : null),
  Held: (it) => it.held,
  "Held up by": (it) => it.held_up,
});

/** @type {(loop: Loop) => string} */
const loopKey = (it) => `${it.name} ${it.source}`;

const consumers = table("consumers", loopKey, {
  Name: (it) => it.name,
  Source: (it) => it.source,
  State: (it) => it.state,
  Lag: (it) => it.lag,
  Handled: (it) => it.handled,
  Repeats: (it) => it.repeats,
  Failures: (it) => it.failures,
  "Set aside": (it) => it.given_up,
  "Last error": (it) => it.last_error,
});

const queues = table("queues", loopKey, {
  Queue: (it) => it.name,
  Store: (it) => it.source,
  State: (it) => it.state,
  Due: (it) => it.lag,
  Oldest: (it) => (it.lag ? age(it.oldest_seconds) : null),
  "Done here": (it) => it.handled,
  Retrying: (it) => it.retrying,
  Failed: (it) => it.failed,
  "Last error": (it) => it.last_error,
});

const damage = table("damage", (/** @type {Damage} */ it) => `${it.txn} ${it.participant}`, {
  Transaction: (it) => link(it.txn),
  Participant: (it) => it.participant,
  "What happened": (it) => it.detail,
  "Next step": (it) => it.next_step,
});

const members = table("members", (/** @type {Member} */ it) => it.log, {
  Log: (it) => it.log,
  Name: (it) => it.name,
  State: (it) => it.state,
  Owner: (it) => it.owner,
  Address: (it) => it.address,
  Lease: (it) => age(it.lease_seconds),
  Unfinished: (it) => it.unfinished,
});

const repairs = table("repairs", (/** @type {Repair} */ it) => `${it.time} ${it.action}`, {
  When: (it) => time(it.time),
  Who: (it) => it.operator,
  What: (it) => it.action,
});

/** @type {(status: Status) => void} */
export function drawStatus(status) {
  const names = status.without_log ? [status.service, "no log"] : [status.name, status.address, status.log];
  setText($("log"), [...names, !status.allows_repairs && "read-only"].filter(Boolean).join(" · "));
  setChildren($("problems"), ...status.problems.map((problem) => element("li", {}, problem)));
  const elsewhere = status.unfinished_elsewhere ? ` here, and ${status.unfinished_elsewhere} on other members` : "";
  setText($("unfinished-title"), `Unfinished transactions: ${status.unfinished}${elsewhere}`);
  backlogs(status.backlogs);
  consumers(status.loops.filter((it) => it.kind === "consumer"));
  queues(status.loops.filter((it) => it.kind !== "consumer"));
  damage(status.damage);
  members(status.members);
  repairs([...status.repairs].reverse());
}
