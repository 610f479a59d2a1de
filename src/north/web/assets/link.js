// @ts-check
// The socket to the gateway. Nothing is kept for later: what cannot be sent now is not sent.

import { notify } from "./dom.js";

const SILENT_MS = 1500;
const HOLD_EVERY_MS = 100;

/** @type {WebSocket | null} */
let socket = null;
let seen = 0;
/** @type {{ button: HTMLElement, timer: number } | null} */
let activeJog = null;

export const isSocketOpen = () => socket?.readyState === WebSocket.OPEN;

/** @param {unknown} message */
export function send(message) {
  const open = isSocketOpen();
  if (open) socket?.send(JSON.stringify(message));
  return open;
}

/** @param {object} action */
export function act(action) {
  if (!send({ act: { action, seen } })) notify("There is no connection, so nothing was sent.");
}

/**
 * @param {string} name
 * @param {string} code
 * @param {object} [setpoints]
 */
export const command = (name, code, setpoints = {}) => act({ command: { name, code, setpoints: [setpoints] } });

/**
 * @param {string} name
 * @param {string} mishap
 * @param {boolean} on
 */
export const simulate = (name, mishap, on) => send({ simulate: { name, mishap, on } });

/**
 * The gateway stops the axis as soon as the page no longer asks for the jog.
 * @param {string} name
 * @param {number} velocity
 * @param {HTMLElement} button highlighted while the page requests the jog
 */
export function startJog(name, velocity, button) {
  endJog();
  if (!send({ jog: { name, velocity, seen } })) return;
  activeJog = { button, timer: setInterval(() => send({ hold: seen }), HOLD_EVERY_MS) };
  button.classList.add("held");
}

/**
 * Ends the jog only if `button` started it.
 * @param {HTMLElement} button
 */
export function endJogOf(button) {
  if (activeJog?.button === button) endJog();
}

export function endJog() {
  if (!activeJog) return;
  clearInterval(activeJog.timer);
  activeJog.button.classList.remove("held");
  activeJog = null;
  send("release");
}

/**
 * Resolves when the connection has ended or fallen silent.
 * @param {(picture: any) => void} show
 * @returns {Promise<void>}
 */
export function connect(show) {
  return new Promise((resolve) => {
    const own = new WebSocket(new URL("page/live", location.href).href.replace(/^http/, "ws"));
    let timer = setTimeout(end, 3 * SILENT_MS);
    let pictures = 0;
    function end() {
      endJog();
      clearTimeout(timer);
      own.onmessage = own.onclose = socket = null;
      own.close();
      resolve();
    }
    socket = own;
    own.onclose = end;
    own.onmessage = (event) => {
      clearTimeout(timer);
      timer = setTimeout(end, SILENT_MS);
      if (++pictures % 100 === 0) send("here");
      const picture = JSON.parse(event.data);
      seen = picture.clock;
      show(picture);
    };
  });
}

addEventListener("blur", endJog);
addEventListener("pagehide", endJog);
document.addEventListener("visibilitychange", endJog);
