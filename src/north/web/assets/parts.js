// @ts-check
// What the views of an axis and of a group are both made of.

import { $, NOTICE_MS, fixed, make, setText } from "./dom.js";
import { command, endJog, isSocketOpen } from "./link.js";

/** @type {Record<string, [string, string]>} each state's words and tone */
const STATES = {
  Offline: ["Offline", "bad"],
  Disabled: ["Disabled", "quiet"],
  Standstill: ["Standstill", "good"],
  Homing: ["Homing", "busy"],
  DiscreteMotion: ["Moving", "busy"],
  ContinuousMotion: ["Running", "busy"],
  Stopping: ["Stopping", "busy"],
  ErrorStop: ["Error stop", "bad"],
};
/** In the order of their codes. */
const DIRECTIONS = ["Shortest way", "Positive", "Negative"];
/** A stop that no snapshot lists within this time is reported as not confirmed. */
const STOP_RECEIPT_TIMEOUT_MS = 1000;

/** @typedef {(chosen: any, picture: any) => void} Update */

/** @type {{ plant: any, details: Update[] }} what is fixed about the plant, and what keeps the chosen view live */
export const view = { plant: null, details: [] };

export const has = (/** @type {any} */ axis, /** @type {string} */ flag) => Boolean((axis.flags >> view.plant.flags[flag]) & 1);
export const plain = (/** @type {string} */ name) => name.replaceAll("_", " ");
export const isActivationKey = (/** @type {KeyboardEvent} */ event) => [" ", "Enter"].includes(event.key);
export const row = (/** @type {Node[]} */ ...children) => make("div", { className: "row" }, ...children);
export const button = (/** @type {string} */ label, /** @type {() => unknown} */ onclick, className = "") => make("button", { onclick, className, role: "operator" }, label);

/**
 * Rounding must not bring it to the end of its lap.
 * @param {any} axis
 * @param {number} position
 */
export function positionText(axis, position) {
  const text = fixed(position, axis.decimals);
  return axis.modulo && Number(text) >= axis.modulo ? fixed(0, axis.decimals) : text;
}

export const placeOf = (/** @type {any} */ axis) => (has(axis, "Online") ? positionText(axis, axis.position) : "–");

/** @param {any} axis or a group */
export function notes(axis) {
  if (!has(axis, "Online")) return [axis.presets ? "the drive does not answer" : "a drive does not answer"];
  const preset = axis.presets?.find((/** @type {any} */ each) => each.number === axis.at_preset);
  return [
    has(axis, "Homed") ? "homed" : "not homed",
    preset ? `at ${preset.name}` : has(axis, "InPosition") && "in position",
    !has(axis, "PositionValid") && "position estimated or unknown",
    has(axis, "LimitPositive") && "on the positive limit",
    has(axis, "LimitNegative") && "on the negative limit",
    has(axis, "Owned") && "owned",
  ].filter(Boolean);
}

/**
 * @param {HTMLElement} pill
 * @param {any} axis or a group
 */
export function showState(pill, axis) {
  const [words, tone] = STATES[axis.state];
  setText(pill, words);
  pill.className = `pill ${tone}`;
}

/**
 * @param {HTMLElement} note
 * @param {any} axis or a group
 */
export function showNotes(note, axis) {
  setText(note, axis.fault ? `fault: ${plain(axis.fault)}` : notes(axis).join(" · "));
  note.classList.toggle("alarming", Boolean(axis.fault));
}

/** @returns {[HTMLElement, HTMLSelectElement]} whose `selectedIndex` is the setpoint */
export function directionField() {
  const select = make("select", { role: "operator", ariaLabel: "Direction" }, ...DIRECTIONS.map((words) => make("option", {}, words)));
  return [make("label", { className: "field" }, make("span", {}, "Direction"), select), select];
}

/**
 * @typedef {{ state: "pending" | "stopped" | "expired", hasCommandEnded?: boolean } | { state: "failed", reason: string }} AxisStopResult
 *   `expired`: the axis stopped, but the latest snapshot no longer shows it at rest
 * @typedef {object} StopRequest
 * @property {string} title
 * @property {string} code
 * @property {"unsent" | "sent" | "unconfirmed" | "received"} delivery
 * @property {string} unsentReason
 * @property {Set<string> | null} earlierCommands keys of the commands that predate it; null before the first snapshot
 * @property {Map<string, AxisStopResult>} results by axis name
 * @property {HTMLElement} element
 * @property {number} changedAt when its text last changed
 */

/** @type {Map<string, StopRequest>} the latest stop of each target, while its status is displayed */
const stopRequests = new Map();
/** @type {any[] | null} `commands` of the latest snapshot; null while disconnected */
let latestCommands = null;
/** @type {EventTarget | null} */
let lastPointerTarget = null;

const getCommandKey = (/** @type {any} */ entry) => JSON.stringify([entry.time, entry.axis, entry.what, entry.client]);

/**
 * @param {StopRequest} request
 * @returns {[string, string]} the text, empty if there is nothing to report, and the CSS class
 */
function describeStop({ delivery, unsentReason, results }) {
  if (delivery === "unsent") return [`NOT SENT. ${unsentReason}`, "failed"];
  if (delivery === "sent") return ["sent, not yet confirmed…", "pending"];
  if (delivery === "unconfirmed") return ["NOT CONFIRMED by the gateway. Motion may continue.", "failed"];
  const listAxes = (/** @type {string} */ state) => [...results.keys()].filter((name) => results.get(name)?.state === state).join(", ");
  const [pendingNames, stoppedNames] = [listAxes("pending"), listAxes("stopped")];
  /** @type {Map<string, string[]>} */
  const namesByReason = new Map();
  for (const [name, result] of results) if (result.state === "failed") namesByReason.set(result.reason, [...(namesByReason.get(result.reason) ?? []), name]);
  const failures = [...namesByReason].map(([reason, names]) => `${names.join(", ")} may still move: ${reason}.`);
  const sentences = [...failures, pendingNames && `Received; waiting for ${pendingNames} to stop…`, stoppedNames && `${stoppedNames} at rest.`];
  return [sentences.filter(Boolean).join(" "), failures.length ? "failed" : pendingNames ? "pending" : "stopped"];
}

/** @param {(request: StopRequest) => boolean} predicate */
function removeStopRequests(predicate) {
  for (const [target, request] of stopRequests) {
    if (!predicate(request)) continue;
    request.element.remove();
    stopRequests.delete(target);
  }
}

const hasTimedOut = (/** @type {StopRequest} */ request) => performance.now() - request.changedAt > NOTICE_MS;

function renderStopRequests() {
  for (const request of stopRequests.values()) {
    const [description, className] = describeStop(request);
    const text = description && `${request.title}: ${description}`;
    if (request.element.textContent !== text) request.changedAt = performance.now();
    setText(request.element, text);
    request.element.className = className;
  }
  removeStopRequests((request) => request.element.className === "stopped" && (!request.element.textContent || hasTimedOut(request)));
}

/**
 * @param {string} code
 * @param {any} axis
 * @param {any} entry the stop in `commands`; undefined if newer commands have displaced it from that bounded list
 * @param {boolean} hadCommandEnded in the previous snapshot
 * @returns {AxisStopResult}
 */
function getAxisStopResult(code, axis, entry, hadCommandEnded) {
  if (entry?.status === "error") return { state: "failed", reason: entry.outcome };
  if (!has(axis, "Online")) return { state: "failed", reason: "the drive does not answer" };
  if (entry?.status === "busy") return { state: "pending" };
  if (!has(axis, "Moving") && !(code === "Disable" && has(axis, "Enabled"))) return { state: "stopped" };
  // The gateway reads `axes` before `commands`, so the flags can lag the command's status by one snapshot.
  return hadCommandEnded ? { state: "failed", reason: "the gateway does not report it as stopped" } : { state: "pending", hasCommandEnded: Boolean(entry) };
}

/**
 * The protocol has no request ids, so a stop is matched by code and axis among the web commands that are newer than it.
 * @param {any} snapshot
 */
export function updateStopRequests(snapshot) {
  latestCommands = snapshot.commands;
  for (const request of stopRequests.values()) {
    const { code, results } = request;
    const earlierCommands = (request.earlierCommands ??= new Set(snapshot.commands.map(getCommandKey)));
    const entries = snapshot.commands.filter((/** @type {any} */ entry) => entry.what === code && entry.client.startsWith("web ") && results.has(entry.axis) && !earlierCommands.has(getCommandKey(entry)));
    if (entries.length) request.delivery = "received";
    if (request.delivery !== "received") continue;
    for (const axis of snapshot.axes) {
      const result = results.get(axis.name);
      const entry = entries.find((/** @type {any} */ each) => each.axis === axis.name);
      if (result?.state === "pending") results.set(axis.name, getAxisStopResult(code, axis, entry, Boolean(result.hasCommandEnded)));
      if (result?.state === "stopped" && (has(axis, "Moving") || !has(axis, "Online"))) results.set(axis.name, { state: "expired" });
    }
  }
  renderStopRequests();
}

/** Finalizes every stop when the connection ends: snapshots of a later connection cannot confirm it. */
export function finalizeStopRequests() {
  latestCommands = null;
  for (const request of stopRequests.values()) {
    if (request.delivery === "sent") request.delivery = "unconfirmed";
    if (request.delivery !== "received") request.results.clear();
    for (const [name, { state }] of request.results) {
      if (state === "pending") request.results.set(name, { state: "failed", reason: "the connection was lost before the stop completed" });
      if (state === "stopped") request.results.set(name, { state: "expired" });
    }
  }
  renderStopRequests();
}

/**
 * @param {string} target an axis or a group; empty for all axes
 * @returns {string[]}
 */
function getAxisNames(target) {
  const names = view.plant.axes.map((/** @type {any} */ axis) => axis.name);
  const group = view.plant.groups.find((/** @type {any} */ each) => each.name === target);
  return group ? group.axes.map((/** @type {number} */ index) => names[index]) : target ? [target] : names;
}

/**
 * @param {HTMLElement} stopButton
 * @param {string} target
 * @param {string} code
 */
function sendStop(stopButton, target, code) {
  const unsentReason = !isSocketOpen() ? "There is no connection to the gateway. Motion may continue." : (stopButton.dataset.denial ?? "");
  if (!unsentReason) command(target, code);
  // After the stop, which aborts the jog: in the opposite order the gateway would add a Stop of its own.
  endJog();
  const previousRequest = stopRequests.get(target);
  removeStopRequests((request) => request === previousRequest || request.element.className === "stopped");
  /** @type {StopRequest} */
  const request = {
    title: `${stopButton.textContent} ${target}`.trim(),
    code,
    delivery: unsentReason ? "unsent" : "sent",
    unsentReason,
    earlierCommands: latestCommands && new Set(latestCommands.map(getCommandKey)),
    results: new Map(unsentReason ? [] : getAxisNames(target).map((name) => [name, { state: "pending" }])),
    element: $("#stop-status").appendChild(make("p")),
    changedAt: performance.now(),
  };
  stopRequests.set(target, request);
  renderStopRequests();
  setTimeout(() => {
    if (request.delivery === "sent") request.delivery = "unconfirmed";
    renderStopRequests();
  }, STOP_RECEIPT_TIMEOUT_MS);
}

/**
 * Makes `element` send one stop at the start of each press, by mouse, touch, pen or keyboard.
 * @param {HTMLElement} element
 * @param {string} target an axis or a group; empty for all axes
 * @param {string} code
 */
export function bindStopButton(element, target, code) {
  const stop = () => sendStop(element, target, code);
  let isTouchHandled = false;
  element.dataset.stop = "";
  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    isTouchHandled = event.pointerType !== "mouse";
    stop();
  });
  for (const type of ["pointerup", "pointercancel", "pointerleave"]) element.addEventListener(type, () => (isTouchHandled = false));
  // While another finger scrolls or zooms, Chromium dispatches touchstart but no pointerdown.
  const handleTouchStart = () => {
    if (!isTouchHandled) stop();
    isTouchHandled = false;
  };
  element.addEventListener("touchstart", handleTouchStart, { passive: true });
  element.addEventListener("keydown", (event) => {
    if (!isActivationKey(event)) return;
    // Suppresses the click that would send the stop again.
    event.preventDefault();
    if (!event.repeat) stop();
  });
  element.addEventListener("keyup", (event) => isActivationKey(event) && event.preventDefault());
  // A click with no pointerdown on this button: assistive technology, or a tap that the browser has retargeted.
  element.addEventListener("click", (event) => (event.detail === 0 || lastPointerTarget !== element) && stop());
  return element;
}

addEventListener("pointerdown", (event) => event.button === 0 && (lastPointerTarget = event.target), true);
// A failure is displayed until the operator is active again.
addEventListener("click", () => removeStopRequests((request) => request.element.className === "failed" && hasTimedOut(request)));

/**
 * @param {string} label
 * @param {string} target
 * @param {string} code
 */
const createStopButton = (label, target, code, className = "") => bindStopButton(make("button", { className, role: "operator" }, label), target, code);

/** @param {string} name */
export const basicButtons = (name) => row(...["Enable", "Disable", "Reset", "Home"].map((code) => (code === "Disable" ? createStopButton(code, name, code) : button(code, () => command(name, code)))));

/** @param {string} name */
export const stopButtons = (name) => row(createStopButton("Stop", name, "Stop", "halt"), createStopButton("Quick stop", name, "QuickStop", "halt"));
