// The plots of outcomes and latencies. Where the node gave no figures, they have a gap.

import { $, element, setChildren } from "./dom.js";

const SECONDS = 120;
/** Two reports that are further apart say nothing of the time between them. */
const LONGEST_STEP = 3;
const CLASSES = ["first", "second"];

/** @typedef {"commits" | "aborts" | "p50" | "p99"} Series */
/** @typedef {{ at: number } & Partial<Record<Series, number>>} Sample */

/** @type {Sample[]} */
const samples = [];
/** @type {{ at: number, status: Status } | null} */
let previous = null;

/**
 * `null` is for a request that got no answer.
 * @type {(status: Status | null) => void}
 */
export function sample(status) {
  const at = performance.now() / 1000;
  const isNext = status && previous && at - previous.at <= LONGEST_STEP;
  samples.push({ at, ...(isNext && previous ? between(previous.status, status, at - previous.at) : {}) });
  while (samples[0].at < at - SECONDS) samples.shift();
  previous = status && { at, status };
}

/** @type {(before: Status, after: Status, seconds: number) => Partial<Record<Series, number>>} */
function between(before, after, seconds) {
  const counts = after.latencies.map(([, count], place) => count - before.latencies[place][1]);
  const [commits, aborts] = [after.commits - before.commits, after.aborts - before.aborts];
  // These are then the counts of another process.
  if (before.log !== after.log || aborts < 0 || counts.some((count) => count < 0)) return {};
  /** @type {(share: number) => number | undefined} */
  const quantile = (share) => {
    let seen = 0;
    return commits ? after.latencies[counts.findIndex((count) => (seen += count) >= commits * share)][0] * 1000 : undefined;
  };
  return { commits: commits / seconds, aborts: aborts / seconds, p50: quantile(0.5), p99: quantile(0.99) };
}

/** @type {(isCurrent: boolean) => void} */
export function drawPlots(isCurrent) {
  plot("rate", ["commits", "aborts"], isCurrent);
  plot("latency", ["p50", "p99"], isCurrent);
}

/** @type {(value: number | undefined) => string} */
const number = (value) => (value === undefined ? "–" : Number(value.toPrecision(3)).toLocaleString("en"));

/** @type {(tag: string, attributes: Record<string, string | number>, text?: string) => SVGElement} */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  made.textContent = text;
  return made;
}

/** @type {(id: string, series: Series[], isCurrent: boolean) => void} */
function plot(id, series, isCurrent) {
  const [now, right, left, top, bottom] = [performance.now() / 1000, $(id).clientWidth - 4, 48, 10, 120];
  const most = Math.max(0, ...samples.flatMap((each) => series.map((name) => each[name] ?? 0))) || 1;
  const step = 10 ** Math.floor(Math.log10(most));
  const ceiling = Math.ceil(most / step) * step;
  const span = Math.max(10, Math.ceil((now - (samples[0]?.at ?? now)) / 10) * 10);
  /** @type {(at: number) => number} */
  const x = (at) => right - ((now - at) / span) * (right - left);
  /** @type {(value: number) => number} */
  const y = (value) => bottom - (value / ceiling) * (bottom - top);
  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value)),
  ]);
  const lines = series.map((name, place) => {
    const steps = samples.map(({ at, [name]: value }, index) =>
      value === undefined ? "" : `${samples[index - 1]?.[name] === undefined ? "M" : "L"}${x(at)} ${y(value)}h0`,
    );
    return shape("path", { d: steps.join(""), class: CLASSES[place] });
  });
  const ends = [shape("text", { x: left, y: 136 }, `${span} s ago`), shape("text", { x: right, y: 136, "text-anchor": "end" }, "now")];
  $(id).replaceChildren(...grid, ...lines, ...ends);
  const latest = isCurrent ? samples.at(-1) : undefined;
  setChildren($(`${id}-legend`), ...series.map((name, place) => element("span", { className: CLASSES[place] }, `${name} ${number(latest?.[name])}`)));
}
