// @ts-check
// The members and the controls of the chosen group.

import { make, setText } from "./dom.js";
import { act } from "./link.js";
import { basicButtons, button, directionField, placeOf, row, showNotes, showState, stopButtons, view } from "./parts.js";

/** @param {number} index of the axis */
function member(index) {
  const { name } = view.plant.axes[index];
  const [pill, position, note] = [make("span"), make("td", { className: "number" }), make("td", { className: "hint long" })];
  const target = make("input", { type: "number", step: "any", required: true, role: "operator", ariaLabel: `Position of ${name}` });
  view.details.push((_, picture) => {
    const axis = picture.axes[index];
    showState(pill, axis);
    setText(position, `${placeOf(axis)} ${axis.units}`);
    showNotes(note, axis);
    target.placeholder = axis.units;
  });
  return { target, line: make("tr", {}, make("td", {}, make("strong", {}, name)), make("td", {}, pill), position, make("td", {}, target), note) };
}

/**
 * @param {any} own
 * @returns {HTMLElement[]}
 */
export function groupPanels(own) {
  const [pill, members, [directionRow, direction]] = [make("span"), own.axes.map(member), directionField()];
  view.details.push((group) => showState(pill, group));
  const targets = members.map((/** @type {any} */ { target }) => target);
  const move = (/** @type {string} */ code) => () => {
    const setpoints = targets.map((/** @type {HTMLInputElement} */ target) => ({ position: target.valueAsNumber, direction: direction.selectedIndex }));
    if (targets.every((/** @type {HTMLInputElement} */ target) => target.reportValidity())) act({ command: { name: own.name, code, setpoints } });
  };
  const order = own.home_order.map((/** @type {number[]} */ stage) => stage.map((axis) => view.plant.axes[axis].name).join(" and ")).join(", then ");
  const heading = make("div", { className: "heading" }, make("h2", { className: "name" }, own.name), pill, make("span", { className: "hint" }, `group · unit ${own.unit} · homes ${order}`));
  const heads = [["Axis"], ["State"], ["Position", "number"], ["Target"], [""]].map(([words, className = ""]) => make("th", { className }, words));
  const table = make("table", {}, make("thead", {}, make("tr", {}, ...heads)), make("tbody", {}, ...members.map((/** @type {any} */ { line }) => line)));
  const controls = [
    basicButtons(own.name),
    make("h3", {}, "Move to the targets"),
    ...(own.axes.some((/** @type {number} */ axis) => view.plant.axes[axis].modulo) ? [directionRow] : []),
    row(button("Move together", move("MoveTogether"), "primary"), button("Move to", move("MoveAbsolute")), button("Move by", move("MoveRelative"))),
    make("p", { className: "hint" }, "Together, they arrive at about the same time. The path is not a straight line."),
    stopButtons(own.name),
  ];
  return [make("div", { className: "panel wide" }, heading, make("div", { className: "scrolls" }, table)), make("div", { className: "panel" }, make("h2", {}, "Control"), ...controls)];
}
