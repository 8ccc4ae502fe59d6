// The messages that brokers refuse. It uses console.js's helpers, and that script's latest status.
"use strict";

const COLUMNS = ["Message", "Service", "Store", "Age", "Attempts", "Behind it", "Reason", "Actions"];
const LONGEST_SHOWN = 10000;
const refusedRows = new Map();

// A database may be slow to count a large outbox.
const ask = (path, request) => get(path, { ...request, signal: AbortSignal.timeout(60000) });
const change = (request) => ask("repair", { method: "POST", body: JSON.stringify({ ...request, operator: "the console" }) });
const reason = async (failure) => (await failure.json?.().catch(() => null))?.error ?? "The node did not answer.";

// Opens the dialog at once, and fills it with what `work` gives, unless it is about something else by then.
async function tell(title, work) {
  const place = element("div", {}, "Asking the node…");
  [$("message-title").textContent, $("message-drop").hidden] = [title, true];
  $("message-text").replaceChildren(place);
  if (!$("message").open) $("message").showModal();
  const answer = await work(() => place.isConnected).catch(async (failure) => element("p", { className: "bad" }, await reason(failure)));
  place.replaceChildren(spelt(answer));
}

function readable(bytes) {
  const text = bytes.text ?? `(hex) ${bytes.hex}`;
  return text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}… (dtm outbox show has the rest)` : text;
}

const ACTIONS = {
  Show: (id) =>
    tell(`Message ${id}`, async () => {
      const { destination, key, headers, body } = (await ask(`outbox/${id}?content=true`)).content;
      const fields = [
        ["Destination", destination ?? "unknown; the message cannot be decoded, so its body is shown as it is stored"],
        ...(key ? [["Key", readable(key)]] : []),
        ...headers.map((it) => ["Header", `${it.name}: ${readable(it.value)}`]),
        ["Body", body ? readable(body) : "none; it is a tombstone"],
      ];
      return element("dl", {}, ...fields.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
    }),
  Retry: (id) => tell(`Retry message ${id}`, async () => `${(await change({ action: "retry_message", id })).result}.`),
  Drop: (id) =>
    tell(`Drop message ${id}`, async (isShown) => {
      const { risk } = await change({ action: "drop_message", id, dry_run: true });
      const drop = async () => `Done: ${(await change({ action: "drop_message", id, accept_risk: true })).summary}.`;
      if (isShown()) Object.assign($("message-drop"), { hidden: false, onclick: () => tell(`Drop message ${id}`, drop) });
      return risk;
    }),
};

function refusedRow(id) {
  const cells = COLUMNS.map(() => element("td", {}));
  cells.forEach((cell, place) => (cell.dataset.label = COLUMNS[place]));
  const button = ([name, act]) => element("button", { onclick: () => act(id) }, name);
  if (previous.allows_repairs) cells.at(-1).append(...Object.entries(ACTIONS).map(button));
  return $("refused").appendChild(element("tr", {}, ...cells));
}

// A row stays for as long as its message does, so that no click, focus or selection is lost.
function showRefused(messages) {
  for (const [id, row] of refusedRows) {
    if (messages.some((it) => it.id === id)) continue;
    row.remove();
    refusedRows.delete(id);
  }
  for (const it of messages) {
    if (!refusedRows.has(it.id)) refusedRows.set(it.id, refusedRow(it.id));
    [it.id, it.service, it.store, age(it.age_seconds), it.attempts, it.behind, it.reason].forEach((value, place) => {
      const [cell, text] = [refusedRows.get(it.id).cells[place], spelt(String(value))];
      if (cell.textContent !== text) cell.textContent = text;
    });
  }
  $("refused-title").textContent = messages.length < ROWS ? "Refused messages" : `Refused messages, of which ${ROWS} are shown`;
}

async function watchOutbox() {
  const start = performance.now();
  let failure = "";
  try {
    const isHeld = sessionStorage.getItem("dtm-token") && previous?.backlogs.some((it) => it.held);
    showRefused(isHeld ? (await ask(`outbox?limit=${ROWS}`)).refused : []);
  } catch (error) {
    failure = `This list is not current. ${await reason(error)}`;
  }
  [$("outbox-failure").textContent, $("outbox").hidden] = [spelt(failure), !refusedRows.size && !failure];
  // Asking takes at most a tenth of the database's time.
  setTimeout(watchOutbox, Math.max(1000, 10 * (performance.now() - start)));
}

$("refused-head").append(...COLUMNS.map((name) => element("th", {}, name)));
$("message-close").addEventListener("click", () => $("message").close());
watchOutbox();
