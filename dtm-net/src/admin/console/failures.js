// The messages that brokers refuse, and the jobs that fail.

import { ask, repair } from "./api.js";
import { tell } from "./dialog.js";
import { age, element } from "./dom.js";
import { ROWS, table } from "./table.js";

const LONGEST_SHOWN = 10000;

/** @typedef {[name: string, value: string][]} Fields */

let allowsRepairs = false;

/** @type {(bytes: Bytes) => string} */
function readable(bytes) {
  const text = bytes.text ?? `(hex) ${bytes.hex}`;
  return text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}… (the dtm command shows the rest)` : text;
}

/** @type {(noun: "message" | "job", id: string, read: (id: string) => Promise<Fields>) => import("./table.js").Cell} */
function actions(noun, id, read) {
  const show = async () => {
    const fields = (await read(id)).flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
    return { content: element("dl", {}, ...fields) };
  };
  const retry = async () => ({ content: `${(await repair({ action: `retry_${noun}`, id })).result}.` });
  const drop = async () => ({ content: `Done: ${(await repair({ action: `drop_${noun}`, id, accept_risk: true })).summary}.` });
  const askFirst = async () => {
    const { risk } = await repair({ action: `drop_${noun}`, id, dry_run: true });
    return { content: risk, drop: () => tell(`Drop ${noun} ${id}`, drop) };
  };
  const verbs = Object.entries(allowsRepairs ? { Show: show, Retry: retry, Drop: askFirst } : {});
  const make = () => verbs.map(([verb, work]) => element("button", { onclick: () => tell(`${verb} ${noun} ${id}`, work) }, verb));
  return { version: String(allowsRepairs), make };
}

/** @type {(id: string) => Promise<Fields>} */
async function readMessage(id) {
  /** @type {Message} */
  const { content } = await ask(`outbox/${id}?content=true`);
  /** @type {Fields} */
  const fields = [["Destination", content.destination ?? "unknown; the message cannot be decoded, so its body is shown as it is stored"]];
  if (content.key) fields.push(["Key", readable(content.key)]);
  content.headers.forEach((it) => fields.push(["Header", `${it.name}: ${readable(it.value)}`]));
  return [...fields, ["Body", content.body ? readable(content.body) : "none; it is a tombstone"]];
}

/** @type {(id: string) => Promise<Fields>} */
async function readJob(id) {
  /** @type {Job} */
  const { body } = await ask(`jobs/${id}?content=true`);
  return [["Body", readable({ text: body })]];
}

const refused = table("refused", (/** @type {Message} */ it) => it.id, {
  Message: (it) => it.id,
  Store: (it) => it.store,
  Age: (it) => age(it.age_seconds),
  Attempts: (it) => it.attempts,
  "Behind it": (it) => it.behind,
  Reason: (it) => it.reason,
  Actions: (it) => actions("message", it.id, readMessage),
});

const failed = table("failed", (/** @type {Job} */ it) => it.id, {
  Job: (it) => it.id,
  Queue: (it) => it.queue,
  Age: (it) => age(it.age_seconds),
  Attempts: (it) => it.attempts,
  "Next in": (it) => (it.next_seconds === null ? "never" : age(it.next_seconds)),
  Error: (it) => it.error,
  Actions: (it) => actions("job", it.id, readJob),
});

/** @type {(status: Status) => Promise<void>} */
export async function refreshRefused(status) {
  allowsRepairs = status.allows_repairs;
  /** @type {{ refused: Message[] }} */
  const outbox = status.backlogs.some((it) => it.held) ? await ask(`outbox?limit=${ROWS}`) : { refused: [] };
  refused(outbox.refused);
}

/** @type {(status: Status) => Promise<void>} */
export async function refreshFailed(status) {
  allowsRepairs = status.allows_repairs;
  /** @type {{ failed: Job[] }} */
  const jobs = status.loops.some((it) => it.failed || it.retrying) ? await ask(`jobs?queues=false&limit=${ROWS}`) : { failed: [] };
  failed(jobs.failed);
}
