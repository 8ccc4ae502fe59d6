// The admin token, which this tab keeps until it is closed.

import { $, setText } from "./dom.js";

const KEY = "dtm-token";

/** @type {() => string | null} */
export const token = () => sessionStorage.getItem(KEY);

/** @type {() => void} */
export function logOut() {
  sessionStorage.removeItem(KEY);
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  setText($("login-failure"), "That token is wrong.");
  [$("login").hidden, $("main").hidden] = [false, true];
}

/** @type {(typed: string) => void} */
function logIn(typed) {
  // No token has any other character, and a browser would refuse to send most of them.
  if (!/^[!-~]+$/.test(typed.trim())) return logOut();
  sessionStorage.setItem(KEY, typed.trim());
  setText($("login-failure"), "");
}

/**
 * A fragment never reaches the server, and is taken out of the history at once.
 * @type {() => void}
 */
function takeFromAddress() {
  if (!location.hash.startsWith("#token=")) return;
  logIn(new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B").replaceAll("&", "%26")).get("token") ?? "");
  history.replaceState(null, "", location.pathname);
}

/** @type {() => void} */
export function startLogin() {
  const input = /** @type {HTMLInputElement} */ ($("token"));
  $("login").addEventListener("submit", (event) => {
    event.preventDefault();
    logIn(input.value);
    input.value = "";
  });
  addEventListener("hashchange", takeFromAddress);
  takeFromAddress();
  $("login").hidden = token() !== null;
}
