// The dialog that shows a message or a job, and asks before it is dropped.

import { reason } from "./api.js";
import { $, element, setText } from "./dom.js";

const dialog = /** @type {HTMLDialogElement} */ ($("message"));

/** @typedef {{ content: Node | string, drop?: () => void }} Answer */

/**
 * Opens the dialog at once, and fills it with what `work` gives, unless it is about something else by then.
 * @type {(title: string, work: () => Promise<Answer>) => Promise<void>}
 */
export async function tell(title, work) {
  const waiting = element("div", {}, "Asking the node…");
  setText($("message-title"), title);
  $("message-drop").hidden = true;
  $("message-text").replaceChildren(waiting);
  if (!dialog.open) dialog.showModal();
  /** @type {Answer} */
  const { content, drop } = await work().catch((failure) => ({ content: element("p", { className: "bad" }, reason(failure)) }));
  if (!waiting.isConnected) return;
  waiting.replaceWith(element("div", {}, content));
  Object.assign($("message-drop"), { hidden: !drop, onclick: drop ?? null });
}

$("message-close").addEventListener("click", () => dialog.close());
