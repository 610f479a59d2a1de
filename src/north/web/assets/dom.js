// @ts-check
// Building the page. Names from the file and words from clients only ever become text nodes.

/**
 * @param {string} selector
 * @returns {any}
 */
export const $ = (selector) => document.querySelector(selector);

/**
 * @param {string} tag
 * @param {Record<string, any>} [properties] `role` is the least role that may use a control
 * @param {...(Node | string)} children
 * @returns {any}
 */
export function make(tag, { role, ...properties } = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  if (role) element.dataset.role = role;
  element.append(...children);
  return element;
}

/**
 * Leaves unchanged text alone, so that it can be selected while the page updates.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * @param {Element} holder
 * @param {[string, string?][]} columns each a heading and its cells' class
 * @param {{ cells: unknown[], className?: string }[]} rows
 * @param {string} whenEmpty
 */
export function fillTable(holder, columns, rows, whenEmpty) {
  if (!holder.firstChild) {
    const heads = columns.map(([name, className = ""]) => make("th", { className }, name));
    holder.append(make("table", {}, make("thead", {}, make("tr", {}, ...heads)), make("tbody")), make("p", { className: "hint" }));
  }
  const body = /** @type {HTMLTableSectionElement} */ (holder.querySelector("tbody"));
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach(({ cells, className = "" }, index) => {
    const row = body.rows[index] ?? body.appendChild(make("tr", {}, ...columns.map(([, name = ""]) => make("td", { className: name }))));
    row.className = className;
    cells.forEach((cell, column) => setText(row.cells[column], String(cell ?? "")));
  });
  setText(/** @type {Element} */ (holder.lastElementChild), rows.length ? "" : whenEmpty);
}

/**
 * @param {number} value
 * @param {number} decimals
 */
export const fixed = (value, decimals) => value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");

/** How long a notice is displayed. */
export const NOTICE_MS = 7000;

/** @param {string} words */
export function notify(words) {
  const notice = make("p", {}, words);
  $("#notices").replaceChildren(notice);
  setTimeout(() => notice.remove(), NOTICE_MS);
}

/** @type {Map<string, string>} takes precedence over `sessionStorage`, which the browser may deny */
const settings = new Map();

/**
 * Stores a value for this tab, across page loads.
 * @param {string} key
 * @param {string} value
 */
export function saveSetting(key, value) {
  settings.set(key, value);
  try {
    sessionStorage.setItem(key, value);
  } catch {
    // Storage is denied or full: the value lasts until the next page load.
  }
}

/** @param {string} key */
export function loadSetting(key) {
  try {
    return settings.get(key) ?? sessionStorage.getItem(key);
  } catch {
    return null;
  }
}
