// Tells the user of a failure that left nothing in the outbox. A notice stays until it is dismissed.

import { element, find } from "./dom.js";

/**
 * @param {string} heading
 * @param {string} reason
 * @param {string[]} texts What the user wrote, for them to copy.
 */
export function notify(heading, reason, texts = []) {
  const dismiss = element("button", { class: "plain", "aria-label": "Dismiss" }, "×");
  const notice = element(
    "div",
    { class: "notice" },
    element("div", { class: "row" }, element("b", {}, heading), dismiss),
    element("p", {}, reason),
    ...texts.map((text) => element("blockquote", {}, text)),
  );
  dismiss.addEventListener("click", () => notice.remove());
  find("#notices", HTMLElement).append(notice);
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}
