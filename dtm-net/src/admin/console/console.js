// Everything from the node goes into the page as text nodes, and never as markup.
"use strict";

const SECONDS = 120;
const ROWS = 100;
const $ = (id) => document.getElementById(id);
const samples = [];
const drawn = new Map();
let previous = null;

// Direction marks would reorder the text around them, so they are spelt out.
const MARKS = /[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]/g;
const spelt = (child) => (typeof child === "string" ? child.replace(MARKS, (mark) => `\\u{${mark.charCodeAt(0).toString(16)}}`) : child);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== null && child !== undefined).map(spelt));
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.textContent = text;
  return made;
}

// Leaves a part alone while it is unchanged, or while somebody is selecting text in it.
function show(id, ...children) {
  const text = children.map((child) => child.textContent).join();
  const selection = getSelection();
  if (drawn.get(id) === text || (!selection.isCollapsed && $(id).contains(selection.anchorNode))) return;
  drawn.set(id, text);
  $(id).replaceChildren(...children);
}

// With no `empty` text, a table that has no rows hides its section.
function table(id, head, rows, empty) {
  $(id).parentElement.hidden = !rows.length && !empty;
  // On a narrow screen each cell is a line, which its label starts.
  const cell = (tag, content, place) => {
    const made = element(tag, {}, content);
    made.dataset.label = head[place];
    return made;
  };
  const row = (tag) => (cells) => element("tr", {}, ...cells.map((content, place) => cell(tag, content, place)));
  const quiet = element("p", { className: "quiet" }, empty);
  show(id, rows.length ? element("table", {}, row("th")(head), ...rows.map(row("td"))) : quiet);
}

const number = (value) => (value === null ? "–" : Number(value.toPrecision(3)).toLocaleString("en"));
const time = (seconds) => new Date(seconds * 1000).toLocaleString();
const link = (id) => element("a", { href: `#${id}` }, id);

function age(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)}\u00a0${unit}`;
}

function sample(status) {
  const now = performance.now() / 1000;
  if (previous && status.commits >= previous.commits && status.log === previous.log) {
    const commits = status.commits - previous.commits;
    const quantile = (share) => {
      let seen = 0;
      const reached = ([, count], place) => (seen += count - previous.latencies[place][1]) >= commits * share;
      return commits ? status.latencies.find(reached)[0] * 1000 : null;
    };
    const each = (count) => count / (now - previous.now);
    samples.push({ now, commits: each(commits), aborts: each(status.aborts - previous.aborts), p50: quantile(0.5), p99: quantile(0.99) });
  }
  while (samples.length && samples[0].now < now - SECONDS) samples.shift();
  previous = { ...status, now };
}

function plot(id, series) {
  const [width, left, top, bottom] = [$(id).clientWidth - 4, 48, 10, 120];
  const most = Math.max(1e-3, ...samples.flatMap((each) => series.map((name) => each[name] ?? 0)));
  const step = 10 ** Math.floor(Math.log10(most));
  const ceiling = most > 1e-3 ? Math.ceil(most / step) * step : 1;
  const span = Math.max(10, Math.ceil((previous.now - (samples[0]?.now ?? previous.now)) / 10) * 10);
  const x = (each) => width - ((previous.now - each.now) / span) * (width - left);
  const y = (value) => bottom - (value / ceiling) * (bottom - top);
  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    shape("line", { x1: left, x2: width, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value)),
  ]);
  const classes = ["first", "second"];
  const lines = series.map((name, place) => {
    const joined = (at) => at > 0 && samples[at - 1][name] !== null;
    const steps = samples.map((each, at) => (each[name] === null ? "" : `${joined(at) ? "L" : "M"}${x(each)} ${y(each[name])}h0`));
    return shape("path", { d: steps.join(""), class: classes[place] });
  });
  const ends = [shape("text", { x: left, y: 136 }, `${span} s ago`), shape("text", { x: width, y: 136, "text-anchor": "end" }, "now")];
  $(id).replaceChildren(...grid, ...lines, ...ends);
  const label = (name, place) => element("span", { className: classes[place] }, `${name} ${number(samples.at(-1)?.[name] ?? null)}`);
  show(`${id}-legend`, ...series.map(label));
}

function tree(txn) {
  $("tree").parentElement.hidden = !txn;
  if (!txn) return;
  const item = (text, children = [], className = "") =>
    element("li", { className }, text, children.length ? element("ul", {}, ...children) : null);
  const branches = (node) => txn.branches.filter((it) => it.node === node).map((it) => item(`branch ${it.id}: ${it.state}`));
  const party = (it) => item(`${it.node ?? it.name}: ${it.state}`, [...(it.last_error ? [item(it.last_error, [], "bad")] : []), ...branches(it.name)]);
  const title = [txn.id, txn.state, txn.class, txn.reason].filter(Boolean);
  const parts = title.flatMap((part, place) => [place ? " · " : "", element("bdi", {}, part)]);
  const own = item(element("span", {}, ...parts), [...txn.participants.map(party), ...branches(null)]);
  const superior = txn.superior ? txn.superior_node : txn.foreign_id && `XA coordinator, as ${txn.foreign_id}`;
  show("tree", element("ul", {}, superior ? item(superior, [own]) : own), element("p", {}, `Next step: ${txn.next_step}`));
}

async function get(path, request = {}) {
  const headers = { authorization: `Bearer ${sessionStorage.getItem("dtm-token")}`, "content-type": "application/json" };
  const response = await fetch(`v1/${path}`, { signal: AbortSignal.timeout(15000), ...request, headers, cache: "no-store" });
  if (!response.ok) throw response;
  return response.json();
}

async function retry() {
  $("retry").disabled = true;
  try {
    const { retried } = await get("repair", { method: "POST", body: JSON.stringify({ action: "retry", operator: "the console" }) });
    $("retried").textContent = `${retried.finished_count} finished, ${retried.unfinished_count} still unfinished`;
  } catch {
    $("retried").textContent = "The node did not answer. It may still be trying.";
  }
  $("retry").disabled = false;
}

function health(className, text) {
  Object.assign($("health"), { className, textContent: text });
}

async function refresh() {
  const chosen = location.hash.slice(1);
  const [status, txns, locks, shown] = await Promise.all([
    get("status"),
    get(`transactions?older_than=1&limit=${ROWS}`),
    get("locks"),
    chosen ? get(`transactions/${encodeURIComponent(chosen)}`).catch(() => null) : null,
  ]);
  [$("login").hidden, $("main").hidden] = [true, false];
  const names = status.without_log ? [status.service, "no log"] : [status.name, status.address, status.log];
  $("log").textContent = spelt(names.filter(Boolean).join(" · "));
  $("retry").hidden = !status.allows_repairs || !txns.some((it) => it.state !== "active");
  if (status.problems.length) health("bad", status.alive ? "needs attention" : "dead");
  else health("good", "healthy");
  show("problems", ...status.problems.map((problem) => element("li", {}, problem)));
  sample(status);
  plot("rate", ["commits", "aborts"]);
  plot("latency", ["p50", "p99"]);
  $("unfinished-title").textContent = `Unfinished: ${status.unfinished}. The oldest ${ROWS} that are over a second old:`;
  const why = (it) => element("span", {}, it.waits_for, it.last_error && element("p", { className: "bad" }, it.last_error));
  const row = (it) => [link(it.id), it.state, age(it.age_seconds), it.class, why(it)];
  table("unfinished", ["Transaction", "State", "Age", "Class", "Waits for"], txns.map(row), "None is over a second old.");
  tree(shown ?? txns[0]);
  const backlogs = status.backlogs.filter((it) => it.oldest_seconds >= 1 || it.held);
  table("backlogs", ["Store", "Messages", "Oldest", "Held", "Held up by"], backlogs.map((it) => [it.store, it.messages, age(it.oldest_seconds), it.held, it.held_up]));
  const loop = (it) => [it.name, it.kind, it.source, it.state, it.lag, it.handled, it.repeats, it.failures, it.given_up, it.last_error];
  table("loops", ["Name", "Kind", "Source", "State", "Lag", "Handled", "Repeats", "Failures", "Given up", "Last error"], status.loops.map(loop));
  table("damage", ["Transaction", "Participant", "What happened", "Next step"], status.damage.map((it) => [link(it.txn), it.participant, it.detail, it.next_step]));
  const member = (it) => [it.log, it.name, it.state, it.owner, it.address, age(it.lease_seconds), it.unfinished];
  table("members", ["Log", "Name", "State", "Owner", "Address", "Lease", "Unfinished"], status.members.slice(0, ROWS).map(member));
  table("waits", ["Waiter", "Waits in", "For"], locks.waits.slice(0, ROWS).map((it) => [it.waiter, it.place, it.holder]), "Nobody waits.");
  table("deadlocks", ["When", "Victim", "Cycle"], locks.deadlocks.reverse().map((it) => [time(it.time), it.victim, it.cycle]), "None.");
  table("repairs", ["When", "Who", "What"], status.repairs.reverse().slice(0, ROWS).map((it) => [time(it.time), it.operator, it.action]));
}

async function run() {
  try {
    if (sessionStorage.getItem("dtm-token")) await refresh();
    else [$("login").hidden, $("main").hidden] = [false, true];
  } catch (error) {
    if (error.status === 401) sessionStorage.removeItem("dtm-token");
    health("bad", error.status === 401 ? "that token is wrong" : "the node does not answer");
  }
  setTimeout(run, 1000);
}

$("retry").addEventListener("click", retry);

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("dtm-token", $("token").value.trim());
  $("token").value = "";
});

// A fragment never reaches the server, and is taken out of the history at once.
if (location.hash.startsWith("#token=")) {
  sessionStorage.setItem("dtm-token", decodeURIComponent(location.hash.slice(7)));
  history.replaceState(null, "", location.pathname);
}
run();
