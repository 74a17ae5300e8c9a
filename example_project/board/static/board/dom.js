// Finds and makes elements. Text only ever goes in as text.

/**
 * @template {Element} Kind
 * @param {string} selector
 * @param {new () => Kind} kind
 * @param {ParentNode} within
 */
export function find(selector, kind, within = document) {
  const found = within.querySelector(selector);
  if (found instanceof kind) return found;
  throw new Error(`The page has no ${kind.name} at ${selector}.`);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number | boolean>} attributes
 * @param {(Node | string)[]} children
 */
export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * Replaces only the children that differ, so that a change elsewhere spoils no click or drag.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function fill(parent, children) {
  const focused = parent.contains(document.activeElement) ? idAt(document.activeElement) : "";
  const spare = new Set(parent.children);
  const wanted = children.map((child) => {
    const same = [...spare].find((old) => old.isEqualNode(child));
    if (same) spare.delete(same);
    return same ?? child;
  });
  for (const old of spare) old.remove();
  for (const [index, child] of wanted.entries()) {
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index]);
  }
  if (focused) focusOn(focused, parent);
}

/**
 * The id of the record that was clicked or has the focus, or else "".
 * @param {EventTarget | null} target
 */
export function idAt(target) {
  if (!(target instanceof Element)) return "";
  return target.closest("[data-id]")?.getAttribute("data-id") ?? "";
}

/**
 * @param {string} id
 * @param {ParentNode} within
 */
export function focusOn(id, within = document) {
  const found = within.querySelector(`[data-id="${CSS.escape(id)}"]`);
  if (found instanceof HTMLElement) found.focus({ preventScroll: true });
}

/**
 * A colour that follows from the text, so that it is the same on every device.
 * @param {string} text
 */
export function tint(text) {
  let hue = 0;
  for (const character of text) hue = (hue * 74 + character.charCodeAt(0)) % 360;
  return `--hue: ${hue}`;
}
