// @ts-check
// The frame around the views: the connection, the login, and which view is on show.

import * as axes from "./axes.js";
import { $, notify, setText } from "./dom.js";
import { connect, endJog } from "./link.js";
import { bindStopButton, finalizeStopRequests, updateStopRequests } from "./parts.js";
import * as tables from "./tables.js";

const VIEWS = ["axes", "buses", "clients", "map"];
const ROLES = ["none", "viewer", "operator", "engineer"];
const RETRY_MS = 1000;
const CLICK_MS = 100;

/** @type {any} */
let session = { role: "none" };
let connected = false;
let isFollowing = false;
/** @type {Map<unknown, Event>} the pointers and keys that are down */
const pressed = new Map();

const view = () => VIEWS.find((name) => location.hash === `#${name}`) ?? "axes";

function enableControls() {
  for (const control of /** @type {NodeListOf<HTMLButtonElement>} */ (document.querySelectorAll("[data-role]"))) {
    const allowed = ROLES.indexOf(session.role) >= ROLES.indexOf(control.dataset.role ?? "");
    const isDisabled = !connected || !allowed;
    control.title = allowed ? "" : `This needs a login as ${control.dataset.role}.`;
    // A stop button keeps its focus and its events, so that a press can report why nothing was sent.
    if ("stop" in control.dataset) [control.ariaDisabled, control.dataset.denial] = [String(isDisabled), control.title];
    else control.disabled = isDisabled;
  }
}

/** @param {string} problem empty while the page is live */
function setConnection(problem) {
  connected = !problem;
  document.body.classList.toggle("lost", !connected);
  setText($("#banner"), problem);
  enableControls();
}

function showView() {
  endJog();
  for (const name of VIEWS) {
    $(`#${name}-view`).hidden = name !== view() || !session.plant;
    $(`nav a[href="#${name}"]`).ariaCurrent = name === view() ? "page" : null;
  }
  tables.watchBus();
  if (view() === "map" && session.plant) tables.showMap();
}

const fetchSession = () => fetch("page/session", { signal: AbortSignal.timeout(3 * RETRY_MS) }).then((response) => response.json()).catch(() => null);

/** New controls would end a jog and discard a click in progress, so this waits until nothing is pressed. */
async function followReload() {
  if (isFollowing || pressed.size) return;
  isFollowing = true;
  const fresh = await fetchSession();
  isFollowing = false;
  if (!fresh?.plant || pressed.size) return;
  session = fresh;
  showSession();
  enableControls();
}

/** @param {any} picture */
function show(picture) {
  if (picture.reloads !== session.reloads) followReload();
  if (!connected) {
    setConnection("");
    tables.watchBus();
  }
  updateStopRequests(picture);
  axes.show(picture);
  if (view() === "buses") tables.showBuses(picture);
  if (view() === "clients") tables.showClients(picture);
  picture.notices.forEach(notify);
}

function showSession() {
  document.body.dataset.as = session.role;
  $("#simulated").hidden = !session.plant?.simulated;
  $("#account").hidden = !session.hasUsers;
  setText($("#account"), session.user ? "Log out" : "Log in");
  setText($("#who"), session.user ? `${session.user} (${session.role})` : session.role === "viewer" ? "view only" : "");
  if (session.plant) axes.setUp(session.plant);
  tables.forget();
  showView();
}

function openLogin() {
  setText($("#login-problem"), session.takesPasswords ? "" : "This gateway has no TLS certificate, so it takes passwords only from its own machine.");
  for (const control of $("#login form").querySelectorAll("input, .primary")) control.disabled = !session.takesPasswords;
  // Not modal, so that the stop stays within reach.
  $("#login").show();
}

/**
 * @param {string} path
 * @param {object} body
 */
async function changeLogin(path, body) {
  const response = await fetch(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) }).catch(() => null);
  if (response?.ok) location.reload();
  else setText($("#login-problem"), (await response?.text()) ?? "There is no connection.");
}

bindStopButton($("#stop-all"), "", "QuickStop");
$("#account").onclick = () => (session.user ? changeLogin("page/logout", {}) : openLogin());
$("#login-cancel").onclick = () => $("#login").close();
$("#login form").onsubmit = (/** @type {any} */ event) => {
  event.preventDefault();
  changeLogin("page/login", Object.fromEntries(new FormData(event.target)));
};
const pressOf = (/** @type {any} */ event) => event.pointerId ?? event.code;

/**
 * On a touch screen the click comes a moment after the release.
 * @param {Event} event
 */
function release(event) {
  const press = pressed.get(pressOf(event));
  setTimeout(() => pressed.get(pressOf(event)) === press && pressed.delete(pressOf(event)), CLICK_MS);
}

for (const name of ["pointerdown", "keydown"]) addEventListener(name, (event) => pressed.set(pressOf(event), event), true);
for (const name of ["pointerup", "pointercancel", "keyup"]) addEventListener(name, release, true);
addEventListener("blur", () => pressed.clear());
addEventListener("hashchange", showView);
addEventListener("controls", enableControls);

for (;;) {
  const fresh = await fetchSession();
  if (fresh) {
    session = fresh;
    showSession();
    if (!session.plant) {
      setConnection(session.hasUsers ? "Log in to see this gateway." : "Nobody may see this gateway: its file has no user, and anonymous is \"none\".");
      if (session.hasUsers) openLogin();
      break;
    }
    await connect(show);
    finalizeStopRequests();
  }
  setConnection("No connection to the gateway. What you see is old, and no button works. Trying again…");
  await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
}
