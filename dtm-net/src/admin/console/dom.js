// Everything from the node goes into the page as text nodes, and never as markup.

/** Direction marks would reorder the text around them. */
const MARKS = /[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]/g;

/** @type {(text: string) => string} */
const spelt = (text) => text.replace(MARKS, (mark) => `\\u{${mark.charCodeAt(0).toString(16)}}`);

/** @type {(id: string) => HTMLElement} */
export const $ = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.map((child) => (typeof child === "string" ? spelt(child) : child)));
  return made;
}

/**
 * Leaves unchanged text alone, so that a selection in it stays.
 * @type {(place: Element, text: string) => void}
 */
export function setText(place, text) {
  if (place.textContent !== spelt(text)) place.textContent = spelt(text);
}

/**
 * The same for elements.
 * @type {(place: Element, ...children: Element[]) => void}
 */
export function setChildren(place, ...children) {
  children.forEach((child, at) => {
    const old = place.children[at];
    if (!old) place.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (place.children.length > children.length) place.lastElementChild?.remove();
}

/** @type {(seconds: number) => string} */
export const time = (seconds) => new Date(seconds * 1000).toLocaleString();

/** @type {(seconds: number) => string} */
export function age(seconds) {
  const units = Object.entries({ d: 86400, h: 3600, min: 60 });
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)}\u00a0${unit}`;
}
