// @ts-check
// The list of axes and groups, and the controls of the chosen axis.

import { $, fixed, loadSetting, make, notify, saveSetting, setText } from "./dom.js";
import { groupPanels } from "./groups.js";
import { act, command, endJog, endJogOf, startJog } from "./link.js";
import { mishaps } from "./mishaps.js";
import { basicButtons, button, directionField, has, isActivationKey, notes, placeOf, plain, positionText, row, showNotes, showState, stopButtons, view } from "./parts.js";
import { SPAN_MS, draw } from "./plot.js";
import { presets } from "./presets.js";

/** Confirm stays disabled for this long, so that a double click cannot activate it. */
const CONFIRM_DELAY_MS = 400;
const SELECTION_KEY = "selection";

/** Among the axes, and after them the groups. */
let chosen = 0;
/** @type {import("./parts.js").Update[]} */
let cards = [];
/** @type {import("./plot.js").Sample[][]} */
let histories = [];

const sentence = (/** @type {string} */ words) => `${words[0].toUpperCase()}${words.slice(1)}.`;

/**
 * @param {any} fixedPart
 * @param {number} index
 * @returns {import("./parts.js").Update}
 */
function card(fixedPart, index) {
  const [pill, position, units, note] = [make("span"), make("b"), make("small"), make("span", { className: "hint" })];
  const members = fixedPart.axes?.map((/** @type {number} */ axis) => view.plant.axes[axis].name).join(", ");
  const reading = members ? make("span", { className: "hint" }, `group of ${members}`) : make("span", { className: "reading" }, position, units);
  const element = make("button", { className: members ? "card group" : "card", onclick: () => choose(index) }, make("strong", {}, fixedPart.name), pill, reading, note);
  $("#axis-list").append(element);
  return (unit) => {
    element.ariaPressed = String(index === chosen);
    showState(pill, unit);
    showNotes(note, unit);
    if (members) return;
    setText(position, placeOf(unit));
    setText(units, unit.units);
  };
}

/** @param {any} own */
function summary(own) {
  const [pill, flags, trouble] = [make("span"), make("p", { className: "hint" }), make("div", { className: "trouble", hidden: true })];
  const names = ["Position", "Velocity", "Target", ...(own.telemetry ? ["Current", "Supply", "Temperature"] : [])];
  const readings = names.map(() => [make("b"), make("small")]);
  view.details.push((axis, picture) => {
    showState(pill, axis);
    const { amperes = 0, volts = 0, celsius = 0 } = axis.telemetry ?? {};
    const values = [[positionText(axis, axis.position), axis.units], [fixed(axis.velocity, Math.min(axis.decimals, 1)), `${axis.units}/s`], [positionText(axis, axis.target), axis.units], [fixed(amperes, 2), "A"], [fixed(volts, 1), "V"], [fixed(celsius, 0), "°C"]];
    readings.forEach(([number, units], index) => {
      setText(number, has(axis, "Online") ? values[index][0] : "–");
      setText(units, values[index][1]);
    });
    const limits = [
      (own.min !== null || own.max !== null) && `soft limits ${own.min ?? "none"} to ${own.max ?? "none"} ${axis.units}`,
      own.modulo && `a lap is ${own.modulo} ${axis.units}`,
      own.backlash && `backlash ${own.backlash} ${axis.units}`,
    ].filter(Boolean);
    setText(flags, [...notes(axis).map((note) => (note === "owned" ? `owned by ${axis.owner}` : note)), ...limits].join(" · "));
    const bus = picture.buses.find((/** @type {any} */ each) => each.name === own.bus);
    const lines = [
      axis.fault && `Fault: ${plain(axis.fault)}. ${sentence(view.plant.advice[axis.fault])}`,
      axis.warning && `Warning: ${sentence(view.plant.advice[axis.warning])}`,
      bus.problem && `Cannot use ${bus.port}: ${bus.problem}.`,
      !bus.problem && !axis.fault && !has(axis, "Online") && "The drive does not answer. Check its power, cable, address and rate.",
    ].filter(Boolean);
    trouble.hidden = !lines.length;
    setText(trouble, lines.join("\n"));
  });
  const heading = make("div", { className: "heading" }, make("h2", { className: "name" }, own.name), pill, make("span", { className: "hint" }, `${own.driver} on ${own.bus} · unit ${own.unit}`));
  const numbers = names.map((name, index) => make("div", {}, make("span", { className: "hint" }, name), make("span", { className: "reading" }, ...readings[index])));
  return make("div", { className: "panel wide" }, heading, trouble, make("div", { className: "readings" }, ...numbers), flags);
}

/**
 * @param {string} label
 * @param {number | string} value
 * @param {(axis: any) => string} units
 * @returns {[HTMLElement, HTMLInputElement]}
 */
function numberField(label, value, units) {
  const [input, suffix] = [make("input", { type: "number", step: "any", required: true, value, role: "operator", ariaLabel: label }), make("small")];
  view.details.push((axis) => setText(suffix, units(axis)));
  return [make("label", { className: "field" }, make("span", {}, label), input, suffix), input];
}

/**
 * A field for a speed greater than 0, whose typed value is stored for each axis.
 * @param {string} axisName
 * @param {string} label
 * @param {number | string} defaultValue if empty, the field is optional
 * @returns {[HTMLElement, HTMLInputElement]}
 */
function createSpeedField(axisName, label, defaultValue) {
  const key = `${label}:${axisName}`;
  const [field, input] = numberField(label, loadSetting(key) ?? defaultValue, (axis) => `${axis.units}/s`);
  Object.assign(input, { required: defaultValue !== "", min: "0" });
  // Unparsable text reads as empty, which would select the configured velocity after a page load.
  input.addEventListener("input", () => input.validity.badInput || saveSetting(key, input.value));
  return [field, input];
}

/**
 * Refuses 0, which the gateway would replace with the configured velocity.
 * @param {HTMLInputElement} input
 */
function validateSpeed(input) {
  const isValid = input.validity.valid && input.valueAsNumber !== 0;
  if (!isValid) notify(`${input.ariaLabel} must be a number greater than 0. Nothing was sent.`);
  return isValid;
}

/**
 * @param {string} label
 * @param {(button: HTMLElement) => void} start
 */
function jogButton(label, start) {
  const element = make("button", { className: "jog", role: "operator" }, label);
  element.addEventListener("pointerdown", (/** @type {PointerEvent} */ event) => event.button === 0 && !element.disabled && start(element));
  element.addEventListener("keydown", (/** @type {KeyboardEvent} */ event) => isActivationKey(event) && !event.repeat && start(element));
  for (const name of ["pointerup", "pointercancel", "pointerleave", "keyup", "blur"]) element.addEventListener(name, () => endJogOf(element));
  element.addEventListener("pointermove", (/** @type {PointerEvent} */ { buttons, clientX, clientY }) => {
    // A touch is implicitly captured, so it causes no pointerleave before it ends.
    const { left, right, top, bottom } = element.getBoundingClientRect();
    const isOutside = clientX < left || clientX > right || clientY < top || clientY > bottom;
    // With a second mouse button down, releasing the first causes only a pointermove.
    if (isOutside || buttons > 1) endJogOf(element);
  });
  element.addEventListener("contextmenu", (/** @type {Event} */ event) => event.preventDefault());
  return element;
}

/**
 * The Set position button and its confirmation, which is not modal so that the stop buttons stay usable.
 * @param {string} axisName
 * @param {HTMLInputElement} positionInput
 * @param {HTMLFieldSetElement} moveButtons disabled while the confirmation hides their fields
 * @returns {[HTMLElement, HTMLElement]}
 */
function createSetPositionControls(axisName, positionInput, moveButtons) {
  let [newPosition, openedAt] = [0, 0];
  const [question, confirmButton, cancelButton] = [make("p"), make("button", { className: "primary" }, "Confirm"), make("button", {}, "Cancel")];
  const confirmation = make("div", { className: "confirmation", hidden: true, ariaLabel: "Confirm Set position" }, question, row(confirmButton, cancelButton));
  confirmation.setAttribute("role", "alertdialog");
  const openButton = button("Set position", () => {
    if (!positionInput.reportValidity()) return;
    [newPosition, openedAt] = [positionInput.valueAsNumber, performance.now()];
    setText(question, "");
    [confirmation.hidden, moveButtons.disabled, confirmButton.disabled] = [false, true, true];
    confirmation.scrollIntoView({ block: "nearest" });
    cancelButton.focus({ preventScroll: true });
  });
  function closeConfirmation() {
    const hadFocus = confirmation.contains(document.activeElement);
    [confirmation.hidden, moveButtons.disabled] = [true, false];
    if (hadFocus) openButton.focus({ preventScroll: true });
  }
  cancelButton.onclick = closeConfirmation;
  confirmation.onkeydown = (/** @type {KeyboardEvent} */ event) => event.key === "Escape" && closeConfirmation();
  confirmButton.onclick = () => {
    command(axisName, "SetPosition", { position: newPosition });
    closeConfirmation();
  };
  view.details.push((axis) => {
    if (confirmation.hidden) return;
    if (has(axis, "Moving") || !has(axis, "Online")) {
      notify(`Set position is cancelled: ${axisName} is ${has(axis, "Online") ? "moving" : "offline"}.`);
      return closeConfirmation();
    }
    const roundedText = fixed(newPosition, axis.decimals);
    setText(question, `Change the position of ${axisName} from ${placeOf(axis)} to ${Number(roundedText) === newPosition ? roundedText : newPosition} ${axis.units}? Soft limits shift with it.`);
    confirmButton.disabled = performance.now() - openedAt < CONFIRM_DELAY_MS;
  });
  return [openButton, confirmation];
}

/**
 * @param {any} own
 * @param {[HTMLElement, HTMLSelectElement]} way
 */
function controls(own, [directionRow, direction]) {
  const round = (/** @type {number} */ value) => Number(value.toPrecision(3));
  const [jogField, jogSpeed] = createSpeedField(own.name, "Jog speed", Math.max(Number(own.jog_velocity.toPrecision(6)), round(own.slowest * 1.01)));
  const [placeField, place] = numberField("Position", "", (axis) => axis.units);
  const [speedField, speed] = createSpeedField(own.name, "Velocity", "");
  speed.placeholder = String(round(own.velocity));
  const jog = (/** @type {number} */ sign) => (/** @type {HTMLElement} */ element) => validateSpeed(jogSpeed) && startJog(own.name, sign * jogSpeed.valueAsNumber, element);
  const move = (/** @type {string} */ code) => () => place.reportValidity() && validateSpeed(speed) && command(own.name, code, { position: place.valueAsNumber, velocity: speed.valueAsNumber || 0, direction: direction.selectedIndex });
  const moveButtons = make("fieldset", { className: "row" }, button("Move to", move("MoveAbsolute"), "primary"), button("Move by", move("MoveRelative")));
  const [setPositionButton, confirmation] = createSetPositionControls(own.name, place, moveButtons);
  moveButtons.append(setPositionButton);
  return make(
    "div",
    { className: "panel" },
    make("h2", {}, "Control"),
    basicButtons(own.name),
    make("h3", {}, "Jog: it moves while you hold"),
    row(jogButton("◀ Jog −", jog(-1)), jogButton("Jog + ▶", jog(1))),
    jogField,
    make("div", { className: "move-fields" }, confirmation, make("h3", {}, "Move"), placeField, speedField, ...(own.modulo ? [directionRow] : [])),
    moveButtons,
    stopButtons(own.name),
  );
}

/** @param {any} own */
function plot(own) {
  const canvas = make("canvas", { ariaLabel: "Plot of the last 30 seconds" });
  view.details.push((axis) => {
    const lanes = [
      { label: `Position, ${axis.units}`, colour: "--blue", least: own.slowest * 12 },
      { label: `Velocity, ${axis.units}/s`, colour: "--green", least: own.slowest * 12 },
      ...(own.telemetry ? [{ label: "Current, A", colour: "--amber", least: 0.2 }] : []),
    ];
    draw(canvas, lanes, histories[chosen]);
  });
  return make("div", { className: "panel plot" }, make("h2", {}, "Live"), make("div", {}, canvas));
}

/** @param {any} own */
function signals(own) {
  const lamps = (/** @type {"inputs" | "outputs"} */ kind) =>
    Array.from({ length: own[kind] }, (_, bit) => {
      const lamp = kind === "inputs" ? make("span", {}, String(bit + 1)) : make("button", { role: "operator", ariaLabel: `Output ${bit + 1}` }, String(bit + 1));
      if (kind === "outputs") lamp.onclick = () => act({ output: { name: own.name, number: bit + 1, on: !lamp.classList.contains("on") } });
      view.details.push((axis) => (lamp.className = has(axis, "Online") && (axis[kind] >> bit) & 1 ? "lamp on" : "lamp"));
      return lamp;
    });
  const group = (/** @type {string} */ title, /** @type {Node[]} */ children) => [make("h3", {}, title), make("div", { className: "lamps" }, ...children)];
  return make("div", { className: "panel wide" }, make("h2", {}, "Digital signals"), ...group("Inputs", lamps("inputs")), ...group("Outputs: press to switch", lamps("outputs")));
}

/** @param {any} own */
function parameters(own) {
  const rows = own.parameters.map((/** @type {any} */ { name, description, min, max, writable }, /** @type {number} */ index) => {
    const [value, input] = [make("td", { className: "number" }), make("input", { type: "number", min, max, required: true, placeholder: `${min} to ${max}`, role: "engineer", ariaLabel: name })];
    const onsubmit = (/** @type {Event} */ event) => {
      event.preventDefault();
      act({ parameter: { name: own.name, parameter: name, value: input.valueAsNumber } });
      input.value = "";
    };
    view.details.push((axis) => setText(value, has(axis, "Online") ? String(axis.parameters[index][1] ?? "–") : "–"));
    const change = writable ? make("form", { onsubmit }, input, make("button", { role: "engineer" }, "Set")) : make("span", { className: "hint" }, "read-only");
    return make("tr", {}, make("td", { className: "code" }, name), value, make("td", {}, change), make("td", { className: "hint long" }, description));
  });
  const save = make("button", { role: "engineer", onclick: () => command(own.name, "SaveParameters") }, "Save in the drive");
  const heading = make("div", { className: "heading" }, make("h2", {}, "Parameters"), make("span", { className: "hint below-engineer" }, "Changing them needs the engineer role."), save);
  return make("div", { className: "panel wide" }, heading, make("div", { className: "scrolls" }, make("table", {}, make("tbody", {}, ...rows))));
}

/** @param {any} own */
function axisPanels(own) {
  const direction = directionField();
  return [summary(own), controls(own, direction), plot(own), ...(view.plant.simulated ? [mishaps(own, chosen)] : []), ...(own.presets.length ? [presets(own, direction[1])] : []), ...(own.inputs ? [signals(own)] : []), parameters(own)];
}

/** @param {number} index */
function choose(index) {
  endJog();
  [chosen, view.details] = [index, []];
  const { axes, groups } = view.plant;
  saveSetting(SELECTION_KEY, [...axes, ...groups][index].name);
  $("#axis-detail").replaceChildren(...(index < axes.length ? axisPanels(axes[index]) : groupPanels(groups[index - axes.length])));
  dispatchEvent(new Event("controls"));
}

/** Builds the chosen view anew, after a reload, and keeps the focus and what has been typed. */
function renew() {
  const nameOf = (/** @type {Element} */ control) => `${control.tagName} ${control.ariaLabel ?? control.textContent}`;
  const controls = () => [...$("#axis-detail").querySelectorAll("input, select, button")];
  const [before, focused] = [new Map(controls().map((control) => [nameOf(control), control])), document.activeElement];
  choose(chosen);
  for (const control of controls()) {
    const old = before.get(nameOf(control));
    // Before the value, which then leaves the caret at its end.
    if (old && old === focused) control.focus({ preventScroll: true });
    if (old && "typed" in old.dataset) [control.value, control.dataset.typed] = [old.value, ""];
  }
}

$("#axis-detail").addEventListener("input", (/** @type {any} */ event) => (event.target.dataset.typed = ""));

/** @param {any} description */
export function setUp(description) {
  if (JSON.stringify(description) === JSON.stringify(view.plant)) return;
  const units = (/** @type {any} */ plant) => (plant ? [...plant.axes, ...plant.groups] : []);
  const [before, after] = [units(view.plant), units(description)];
  const isSamePlant = JSON.stringify(before.map((unit) => unit.name)) === JSON.stringify(after.map((unit) => unit.name)) && view.plant.simulated === description.simulated;
  view.plant = description;
  if (isSamePlant) {
    if (JSON.stringify(before[chosen]) !== JSON.stringify(after[chosen])) renew();
    return;
  }
  $("#axis-list").replaceChildren();
  cards = after.map(card);
  histories = description.axes.map(() => []);
  choose(Math.max(after.findIndex((unit) => unit.name === loadSetting(SELECTION_KEY)), 0));
}

/** @param {any} picture */
export function show(picture) {
  const [time, units] = [performance.now(), [...picture.axes, ...picture.groups]];
  picture.axes.forEach((/** @type {any} */ axis, /** @type {number} */ index) => {
    const history = histories[index];
    history.push({ time, values: [axis.position, axis.velocity, axis.telemetry?.amperes].map((value) => (has(axis, "Online") ? (value ?? null) : null)) });
    while (history[0].time < time - SPAN_MS) history.shift();
  });
  cards.forEach((update, index) => update(units[index], picture));
  view.details.forEach((update) => update(units[chosen], picture));
}
