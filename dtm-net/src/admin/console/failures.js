// The messages that brokers refuse, and the jobs that fail. It uses console.js's helpers, and that script's latest status.
"use strict";

const LONGEST_SHOWN = 10000;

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
  return text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}… (the dtm command shows the rest)` : text;
}

const fieldList = (fields) => element("dl", {}, ...fields.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));

// `noun` is "message" or "job", and `content` gives the fields of one.
const actionsOn = (noun, content) => ({
  Show: (id) => tell(`Content of ${noun} ${id}`, async () => fieldList(await content(id))),
  Retry: (id) => tell(`Retry ${noun} ${id}`, async () => `${(await change({ action: `retry_${noun}`, id })).result}.`),
  Drop: (id) =>
    tell(`Drop ${noun} ${id}`, async (isShown) => {
      const { risk } = await change({ action: `drop_${noun}`, id, dry_run: true });
      const drop = async () => `Done: ${(await change({ action: `drop_${noun}`, id, accept_risk: true })).summary}.`;
      if (isShown()) Object.assign($("message-drop"), { hidden: false, onclick: () => tell(`Drop ${noun} ${id}`, drop) });
      return risk;
    }),
});

// Keeps the section `name` current. A row stays for as long as its item does, so that no click, focus or selection is lost.
async function watch(name, { title, columns, values, actions, hasAny, list }) {
  const [rows, labels] = [new Map(), [...columns, "Actions"]];
  const newRow = (id) => {
    const cells = labels.map(() => element("td", {}));
    cells.forEach((cell, place) => (cell.dataset.label = labels[place]));
    const button = ([verb, act]) => element("button", { onclick: () => act(id) }, verb);
    if (previous.allows_repairs) cells.at(-1).append(...Object.entries(actions).map(button));
    return $(name).appendChild(element("tr", {}, ...cells));
  };
  const draw = (items) => {
    for (const [id, row] of rows) {
      if (items.some((it) => it.id === id)) continue;
      row.remove();
      rows.delete(id);
    }
    for (const it of items) {
      if (!rows.has(it.id)) rows.set(it.id, newRow(it.id));
      values(it).forEach((value, place) => {
        const [cell, text] = [rows.get(it.id).cells[place], spelt(String(value))];
        if (cell.textContent !== text) cell.textContent = text;
      });
    }
    $(`${name}-title`).textContent = items.length < ROWS ? title : `${title}, of which ${ROWS} are shown`;
  };
  $(`${name}-head`).append(...labels.map((label) => element("th", {}, label)));
  for (;;) {
    const start = performance.now();
    let failure = "";
    try {
      draw(sessionStorage.getItem("dtm-token") && previous && hasAny(previous) ? await list() : []);
    } catch (error) {
      failure = `This list is not current. ${await reason(error)}`;
    }
    [$(`${name}-failure`).textContent, $(name).closest("section").hidden] = [spelt(failure), !rows.size && !failure];
    // Asking takes at most a tenth of the database's time.
    await new Promise((go) => setTimeout(go, Math.max(1000, 10 * (performance.now() - start))));
  }
}

$("message-close").addEventListener("click", () => $("message").close());

watch("refused", {
  title: "Refused messages",
  columns: ["Message", "Service", "Store", "Age", "Attempts", "Behind it", "Reason"],
  values: (it) => [it.id, it.service, it.store, age(it.age_seconds), it.attempts, it.behind, it.reason],
  hasAny: (status) => status.backlogs.some((it) => it.held),
  list: async () => (await ask(`outbox?limit=${ROWS}`)).refused,
  actions: actionsOn("message", async (id) => {
    const { destination, key, headers, body } = (await ask(`outbox/${id}?content=true`)).content;
    return [
      ["Destination", destination ?? "unknown; the message cannot be decoded, so its body is shown as it is stored"],
      ...(key ? [["Key", readable(key)]] : []),
      ...headers.map((it) => ["Header", `${it.name}: ${readable(it.value)}`]),
      ["Body", body ? readable(body) : "none; it is a tombstone"],
    ];
  }),
});

watch("failed", {
  title: "Failed jobs",
  columns: ["Job", "Service", "Queue", "Age", "Attempts", "Next in", "Error"],
  values: (it) => [it.id, it.service, it.queue, age(it.age_seconds), it.attempts, it.next_seconds === null ? "never" : age(it.next_seconds), it.error],
  hasAny: (status) => status.loops.some((it) => it.failed || it.retrying),
  list: async () => (await ask(`jobs?queues=false&limit=${ROWS}`)).failed,
  actions: actionsOn("job", async (id) => [["Body", readable({ text: (await ask(`jobs/${id}?content=true`)).body })]]),
});
