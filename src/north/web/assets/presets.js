// @ts-check
// The presets of the chosen axis.

import { make, setText } from "./dom.js";
import { command } from "./link.js";
import { button, positionText, view } from "./parts.js";

/** A double click is no second thought. */
const CONFIRM_MS = [400, 4000];

/**
 * It takes two presses, since the old position is gone. A dialog would keep the stop out of reach.
 * @param {string} name
 * @param {() => void} teach
 */
function teachButton(name, teach) {
  let askedAt = -Infinity;
  const waited = () => performance.now() - askedAt;
  const element = make("button", { role: "engineer", className: "teach", ariaLabel: `Teach ${name}` }, "Teach");
  element.onclick = () => {
    if (waited() > CONFIRM_MS[1]) askedAt = performance.now();
    else if (waited() > CONFIRM_MS[0]) {
      askedAt = -Infinity;
      teach();
    }
  };
  view.details.push(() => setText(element, waited() > CONFIRM_MS[0] && waited() < CONFIRM_MS[1] ? "Store this place?" : "Teach"));
  return element;
}

/**
 * @param {any} own
 * @param {HTMLSelectElement} direction
 */
export function presets(own, direction) {
  const rows = own.presets.map((/** @type {any} */ { number, name }) => {
    const [position, note] = [make("td", { className: "number" }), make("td", { className: "hint long" })];
    view.details.push((axis) => {
      const preset = axis.presets.find((/** @type {any} */ each) => each.number === number);
      // The page is about to follow a reload.
      if (!preset) return;
      const notes = [preset.taught && "taught", preset.position === null && "must be taught again", preset.velocity && `${preset.velocity} ${axis.units}/s`, axis.at_preset === number && "the axis is here"];
      setText(position, preset.position === null ? "–" : `${positionText(axis, preset.position)} ${axis.units}`);
      setText(note, notes.filter(Boolean).join(" · "));
    });
    const go = button("Go to", () => command(own.name, "MoveToPreset", { option: number, direction: direction.selectedIndex }), "primary");
    go.ariaLabel = `Go to ${name}`;
    const teach = teachButton(name, () => command(own.name, "TeachPreset", { option: number }));
    return make("tr", {}, make("td", { className: "number" }, String(number)), make("td", {}, name), position, make("td", {}, go, " ", teach), note);
  });
  const heading = make("div", { className: "heading" }, make("h2", {}, "Presets"), make("span", { className: "hint below-engineer" }, "Teaching needs the engineer role."));
  return make("div", { className: "panel wide" }, heading, make("div", { className: "scrolls" }, make("table", {}, make("tbody", {}, ...rows))));
}
