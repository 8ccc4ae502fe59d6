// Asking the node.

import { logOut, token } from "./login.js";

/** An answer that is not the one that was asked for. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * A database may be slow to count a large outbox, hence the default patience.
 * @template Answer
 * @param {string} path
 * @param {{ seconds?: number, body?: string }} options
 * @returns {Promise<Answer>}
 */
export async function ask(path, { seconds = 60, body } = {}) {
  const sent = token();
  const headers = { authorization: `Bearer ${sent}`, "content-type": "application/json" };
  const signal = AbortSignal.timeout(seconds * 1000);
  const response = await fetch(`v1/${path}`, { method: body ? "POST" : "GET", body, headers, signal, cache: "no-store" });
  if (response.ok) return response.json();
  if (response.status === 401 && sent === token()) logOut();
  // What a proxy answers in the node's place is not JSON, and so counts as no answer.
  throw new Refusal(response.status, (await response.json()).error);
}

/** @type {(request: { action: string, id?: string, dry_run?: boolean, accept_risk?: boolean }) => Promise<Repaired>} */
export const repair = (request) => ask("repair", { body: JSON.stringify({ ...request, operator: "the console" }) });

/** @type {(failure: unknown) => string} */
export const reason = (failure) => (failure instanceof Refusal ? failure.message : "The node did not answer.");
