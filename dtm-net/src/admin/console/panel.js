// The panel of the one transaction that the address names.

import { Refusal, ask } from "./api.js";
import { $, element, setChildren, setText } from "./dom.js";

const panel = /** @type {HTMLDialogElement} */ ($("txn"));

/** @type {() => string} */
const chosen = () => location.hash.slice(1);

/** @type {() => Promise<void>} */
export async function refreshPanel() {
  const id = chosen();
  if (!id) return panel.close();
  if (!panel.open || panel.dataset.id !== id) {
    panel.dataset.id = id;
    setText($("txn-title"), `Transaction ${id}`);
    setChildren($("tree"), element("p", {}, "Asking the node…"));
    if (!panel.open) panel.showModal();
  }
  if (document.querySelector(`main a[href="#${CSS.escape(id)}"]`)) panel.dataset.known = id;
  const parts = await ask(`transactions/${encodeURIComponent(id)}`, { seconds: 5 }).then(tree, (error) => {
    if (!(error instanceof Refusal) || error.status >= 500) throw error;
    return [element("p", {}, error.status === 404 && panel.dataset.known === id ? "This transaction has finished." : error.message)];
  });
  if (chosen() === id) setChildren($("tree"), ...parts);
}

/** @type {(label: Node | string, children?: Element[], className?: string) => Element} */
const item = (label, children = [], className = "") =>
  element("li", { className }, label, children.length ? element("ul", {}, ...children) : "");

/** @type {(txn: Txn) => Element[]} */
function tree(txn) {
  panel.dataset.known = txn.id;
  /** @type {(node: string | null) => Element[]} */
  const branches = (node) => txn.branches.filter((it) => it.node === node).map((it) => item(`branch ${it.id}: ${it.state}`));
  const parties = txn.participants.map((it) =>
    item(`${it.node ?? it.name}: ${it.state}`, [...(it.last_error ? [item(it.last_error, [], "bad")] : []), ...branches(it.name)]),
  );
  const title = [txn.state, txn.class, txn.reason].flatMap((part, place) => (part ? [place ? " · " : "", element("bdi", {}, part)] : []));
  const own = item(element("span", {}, ...title), [...parties, ...branches(null)]);
  const superior = txn.superior ? txn.superior_node : txn.foreign_id && `XA coordinator, as ${txn.foreign_id}`;
  return [
    element("ul", {}, superior ? item(superior, [own]) : own),
    element("p", {}, `It waits for ${txn.waits_for}.`),
    element("p", {}, `Next step: ${txn.next_step}`),
  ];
}

/** @type {() => void} */
export function startPanel() {
  // If this fails, the next poll says why.
  addEventListener("hashchange", () => refreshPanel().catch(() => {}));
  const forget = () => history.replaceState(null, "", location.pathname);
  // `close` comes a moment late, by when a poll might have opened it again.
  panel.addEventListener("cancel", forget);
  $("txn-close").addEventListener("click", () => {
    forget();
    panel.close();
  });
}
