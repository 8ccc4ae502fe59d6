// A table whose rows stay for as long as their items do, so that no click, focus or selection is lost.

import { $, element, setText } from "./dom.js";

/** The most rows that a table has. */
export const ROWS = 100;

/**
 * Text, or elements that are made again only when `version` changes.
 * @typedef {string | number | null | { version: string, make: () => Element[] }} Cell
 */

/** @type {(id: string) => Cell} */
export const link = (id) => ({ version: id, make: () => [element("a", { href: `#${id}` }, id)] });

/**
 * Makes the table in the section `id`, and gives the function that fills it.
 * @template Item
 * @param {string} id
 * @param {(item: Item) => string} key
 * @param {Record<string, (item: Item) => Cell>} columns
 * @returns {(items: Item[]) => void}
 */
export function table(id, key, columns) {
  const [labels, body] = [Object.keys(columns), element("tbody", {})];
  const head = element("thead", {}, element("tr", {}, ...labels.map((label) => element("th", {}, label))));
  const more = element("p", { className: "quiet", hidden: true }, `No more than ${ROWS} are shown.`);
  $(id).append(element("table", {}, head, body), more);
  /** @type {Map<string, HTMLTableRowElement>} */
  const rows = new Map();
  return (items) => {
    const wanted = new Map(items.slice(0, ROWS).map((item) => [key(item), item]));
    for (const [name, row] of rows) if (!wanted.has(name) && rows.delete(name)) row.remove();
    [...wanted].forEach(([name, item], at) => {
      const row = rows.get(name) ?? element("tr", {}, ...labels.map(newCell));
      rows.set(name, row);
      if (body.rows[at] !== row) body.insertBefore(row, body.rows[at] ?? null);
      Object.values(columns).forEach((value, place) => fill(row.cells[place], value(item)));
    });
    more.hidden = items.length < ROWS;
  };
}

/**
 * On a narrow screen each cell is a line, which its label starts.
 * @type {(label: string) => HTMLTableCellElement}
 */
function newCell(label) {
  const cell = element("td", {});
  cell.dataset.label = label;
  return cell;
}

/** @type {(cell: HTMLTableCellElement, value: Cell) => void} */
function fill(cell, value) {
  if (value === null || typeof value !== "object") return setText(cell, String(value ?? ""));
  if (cell.dataset.version !== value.version) cell.replaceChildren(...value.make());
  cell.dataset.version = value.version;
}
