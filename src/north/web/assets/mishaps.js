// @ts-check
// The faults that can be given to the chosen axis, where the drives are simulated.

import { make, setText } from "./dom.js";
import { simulate } from "./link.js";
import { button, view } from "./parts.js";

/** @type {Record<string, [string, string]>} what each button says while its fault is off, and on */
const LABELS = {
  jam: ["Jam the shaft", "Free the shaft"],
  limit_positive: ["Trip limit +", "Release limit +"],
  limit_negative: ["Trip limit −", "Release limit −"],
  cable: ["Pull the cable", "Plug the cable in"],
  power: ["Cut the power", "Restore the power"],
};

/**
 * @param {any} own
 * @param {number} index among the axes
 */
export function mishaps(own, index) {
  const buttons = own.mishaps.map((/** @type {string} */ mishap) => {
    let isOn = false;
    const element = button(LABELS[mishap][0], () => simulate(own.name, mishap, !isOn));
    view.details.push((_, picture) => {
      isOn = picture.mishaps[index].includes(mishap);
      element.classList.toggle("mishap", isOn);
      setText(element, LABELS[mishap][Number(isOn)]);
    });
    return element;
  });
  const hint = `To try how a PLC or an MES copes.${own.counted ? " This drive measures no position, so it does not notice a jam." : ""}`;
  const heading = make("div", { className: "heading" }, make("h2", {}, "Simulated faults"), make("span", { className: "hint" }, hint));
  return make("div", { className: "panel wide" }, heading, make("div", { className: "row" }, ...buttons));
}
