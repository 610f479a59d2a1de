// @ts-check
// The views that are tables: buses, clients and the map.

import { $, fillTable, make, setText } from "./dom.js";
import { send } from "./link.js";

const MAP_ROWS_SHOWN = 400;
const LOAD_OVER_MS = 2000;

let paused = false;
/** @type {any[]} */
let earlier = [];
/** @type {any[]} */
let mapRows = [];

const clock = (/** @type {number} */ time) => `${new Date(time).toTimeString().slice(0, 8)}.${String(time % 1000).padStart(3, "0")}`;
const duration = (/** @type {number} */ seconds) => (seconds < 120 ? `${seconds} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`);

/** Frames are sent only while they are on show. */
export function watchBus() {
  send({ watch: location.hash === "#buses" ? Math.max($("#bus-choice").selectedIndex, 0) : null });
}

/** @param {any} picture */
export function showBuses(picture) {
  const names = picture.buses.map((/** @type {any} */ bus) => bus.name);
  if ($("#bus-choice").textContent !== names.join("")) $("#bus-choice").replaceChildren(...names.map((/** @type {string} */ name) => make("option", {}, name)));
  earlier = [...earlier.filter((each) => each.clock < picture.clock && each.clock >= picture.clock - LOAD_OVER_MS), picture];
  const seconds = (picture.clock - earlier[0].clock) / 1000;
  const rows = picture.buses.map((/** @type {any} */ bus, /** @type {number} */ index) => {
    const rate = (/** @type {string} */ counter) => (bus[counter] - earlier[0].buses[index][counter]) / seconds;
    const rates = seconds > 0.5 ? [`${Math.min(100, Math.round(rate("busy_seconds") * 100))} %`, Math.round(rate("requests"))] : ["–", "–"];
    return { cells: [bus.name, bus.port, bus.problem ?? ($("#simulated").hidden ? "open" : "simulated"), ...rates, bus.requests, bus.timeouts, bus.bad_bytes], className: bus.problem ? "alarming" : "" };
  });
  fillTable($("#bus-table"), [["Bus"], ["Port", "code"], ["State"], ["Load", "number"], ["Requests/s", "number"], ["Requests", "number"], ["Timeouts", "number"], ["Bad bytes", "number"]], rows, "There is no bus.");
  if (paused) return;
  const frames = picture.frames.map((/** @type {any} */ frame) => ({ cells: [clock(frame.time), frame.sent ? "→ drive" : "← drive", frame.words, frame.hex], className: frame.sent ? "" : "shaded" }));
  fillTable($("#frame-table"), [["Time", "code"], ["Way"], ["Meaning", "long"], ["Bytes", "code long"]], frames, "No frames yet.");
}

/** @param {any} picture */
export function showClients(picture) {
  const protocols = /** @type {Record<string, string>} */ ({ modbus: "Modbus-TCP", opcua: "OPC UA", web: "Web page" });
  const clients = picture.clients.map((/** @type {any} */ each) => ({ cells: [protocols[each.protocol], each.who, each.requests, duration(each.connected_seconds), duration(each.idle_seconds)] }));
  const owners = picture.axes.filter((/** @type {any} */ axis) => axis.owner).map((/** @type {any} */ axis) => ({ cells: [axis.name, axis.owner] }));
  const commands = picture.commands.map((/** @type {any} */ each) => ({ cells: [clock(each.time), each.axis, each.what, each.client, each.outcome], className: each.status === "error" ? "alarming" : "" }));
  setText($("#client-count"), `Connected clients: ${picture.connected}`);
  fillTable($("#client-table"), [["Protocol"], ["Client"], ["Requests", "number"], ["Connected", "number"], ["Idle", "number"]], clients, "None.");
  fillTable($("#owner-table"), [["Axis"], ["Owner"]], owners, "No client holds a watchdog.");
  fillTable($("#command-table"), [["Time", "code"], ["Axis"], ["Command"], ["From"], ["Outcome", "long"]], commands, "No commands yet.");
}

export async function showMap() {
  if (!mapRows.length) mapRows = await fetch("page/map").then((response) => response.json()).catch(() => []);
  const words = $("#search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const all = mapRows.map((row) => [row.axis, row.name, row.unit_id, row.table, row.address, row.reference, row.type, row.access, [row.scale === 1 ? null : row.scale, row.units].join(" "), row.node_id, row.description]);
  // A short word or a number must match a whole cell, or "x" would find nearly every row.
  const matches = (/** @type {string} */ cell, /** @type {string} */ word) => (word.length < 3 || /^\d+$/.test(word) ? cell === word : cell.includes(word));
  const found = all.filter((cells) => words.every((/** @type {string} */ word) => cells.some((cell) => matches(String(cell ?? "").toLowerCase(), word))));
  const more = found.length > MAP_ROWS_SHOWN ? `; the first ${MAP_ROWS_SHOWN} are shown` : "";
  setText($("#map-count"), `${found.length} of ${all.length} points${more}. Addresses count from 0; references are the one-based 4xxxx form.`);
  const rows = found.slice(0, MAP_ROWS_SHOWN).map((cells) => ({ cells }));
  fillTable($("#map-table"), [["Axis"], ["Name"], ["Unit", "number"], ["Table"], ["Address", "number"], ["Reference", "number"], ["Type"], ["Access"], ["Units"], ["Node id", "code"], ["Meaning", "hint long"]], rows, "Nothing matches.");
}

/** After a reconnect the gateway may have another configuration. */
export function forget() {
  [mapRows, earlier] = [[], []];
}

$("#bus-choice").onchange = watchBus;
$("#search").oninput = showMap;
$("#pause").onclick = () => {
  paused = !paused;
  setText($("#pause"), paused ? "Resume" : "Pause");
};
