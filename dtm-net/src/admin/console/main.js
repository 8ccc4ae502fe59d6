// Starts each part of the page, and says how old the node's figures are.

import { ask } from "./api.js";
import { $, age, setText } from "./dom.js";
import { refreshFailed, refreshRefused } from "./failures.js";
import { refreshLocks } from "./locks.js";
import { startLogin, token } from "./login.js";
import { refreshPanel, startPanel } from "./panel.js";
import { drawPlots, sample } from "./plots.js";
import { poll } from "./poll.js";
import { drawStatus } from "./status.js";
import { refreshUnfinished } from "./unfinished.js";

/** The node is asked each second, and may take another to answer. */
const STALE_MS = 2300;
/** Counting a large outbox takes at most this share of its database's time. */
const DATABASE_SHARE = 0.1;

/** @type {Status | null} */
let latest = null;
/** When the node last answered, or when this began to ask. */
let heard = Date.now();

/** @type {() => Promise<void>} */
async function refreshStatus() {
  /** @type {Status | null} */
  const status = await ask("status", { seconds: 10 }).catch(() => null);
  sample(status);
  if (!status) return;
  [latest, heard] = [status, Date.now()];
  [$("login").hidden, $("main").hidden] = [true, false];
  drawStatus(status);
  drawAge();
}

/** @type {() => void} */
function drawAge() {
  if (!token()) [latest, heard] = [null, Date.now()];
  const isStale = Date.now() - heard > STALE_MS;
  const figures = latest ? ` These figures are ${age((Date.now() - heard) / 1000)} old.` : "";
  setText($("stale"), isStale ? `The node does not answer.${figures}` : "");
  document.body.classList.toggle("stale", isStale);
  const health = !latest ? "" : isStale ? "unknown" : !latest.alive ? "dead" : latest.problems.length ? "needs attention" : "healthy";
  setText($("health"), health);
  $("health").className = health === "healthy" ? "good" : "bad";
  if (latest) drawPlots(!isStale);
}

/** @type {(id: string, share: number, refresh: (status: Status) => Promise<void>) => void} */
const keepCurrent = (id, share, refresh) => void poll($(`${id}-failure`), share, async () => (latest ? refresh(latest) : undefined));

startLogin();
startPanel();
setInterval(drawAge, 250);
poll(null, 1, refreshStatus);
keepCurrent("unfinished", 1, (status) => refreshUnfinished(status.allows_repairs));
keepCurrent("txn", 1, refreshPanel);
keepCurrent("waits", 1, refreshLocks);
keepCurrent("refused", DATABASE_SHARE, refreshRefused);
keepCurrent("failed", DATABASE_SHARE, refreshFailed);
