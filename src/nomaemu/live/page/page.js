// Polls the run and shows it. Each click is a request that a script could make too.
// A user's text reaches the page only as textContent, or on a canvas.

import { drawChart, figure, timeText } from "./charts.js";
import { NetworkMap } from "./map.js";

const POLL_MS = 500, LISTED_STATIONS = 12, PACES = [0.1, 1, 10, 100, 1000, 10000];
const SMOOTHED_PACKETS = 100, SMOOTHED_POINTS = 8;
const $ = (id) => document.getElementById(id);
const token = new URLSearchParams(location.hash.slice(1)).get("token") ?? "";
let network, map, state, points = [], pointed = null, ended = false, alertTimer;

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

async function api(route, body) {
  const request = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const answer = await fetch(`api/${route}`, { ...request, headers: { Authorization: `Bearer ${token}` } });
  const content = await answer.json();
  if (!answer.ok) throw Object.assign(new Error(content.error), { status: answer.status });
  return content;
}

async function act(route, body = {}) {
  try {
    await api(route, body);
    if (route === "stop") end("Stopped. The results are in the run directory.");
    else await refresh();
  } catch (error) {
    Object.assign($("alert"), { textContent: error.message, hidden: false });
    clearTimeout(alertTimer);
    alertTimer = setTimeout(() => ($("alert").hidden = true), 8000);
  }
}

function end(text) {
  ended = true;
  $("status").textContent = text;
  for (const control of document.querySelectorAll("header button, #pace, #stations *, #actions *")) {
    control.disabled = true;
  }
}

// Buttons are kept while their labels hold, so that a refresh cannot swallow a click.
function showButtons(parent, entries) {
  for (const [index, [label, event]] of entries.entries()) {
    const button = parent.children[index] ?? parent.appendChild(element("button", ""));
    if (button.textContent !== label) button.textContent = label;
    button.className = event.kind === "restore" ? "danger" : "";
    button.onclick = () => act("events", event);
  }
  while (parent.children.length > entries.length) parent.lastChild.remove();
}

function stationAction(id) {
  const failed = map.failed.has(id);
  return [`${failed ? "Restore" : "Fail"} station ${id}`, { kind: failed ? "restore" : "fail", station: id }];
}

function showState() {
  const behind = state.behind_s > 0.25 ? ` · ${figure(state.behind_s)} s behind its pace` : "";
  const phase = state.phase + (state.paused ? ", paused" : "");
  $("status").textContent = `${timeText(state.time_s)} · slot ${figure(state.slot)} · ${phase}${behind}`;
  $("pause").textContent = state.paused ? "Resume" : "Pause";
  $("offered").textContent = figure(state.offered);
  $("delivered").textContent = figure(state.delivered);
  $("in-range").textContent = `${figure(state.devices_on - state.out_of_range)} of ${figure(network.devices.length)}`;
  if ($("pace").value !== String(state.pace) && document.activeElement !== $("pace")) {
    const paces = [...new Set([...PACES, state.pace || 1])].sort((a, b) => a - b);
    const label = (pace) => (pace === 1 ? "real time" : pace ? `${figure(pace)} ×` : "flat out");
    $("pace").replaceChildren(...[...paces, 0].map((pace) => element("option", label(pace), { value: pace })));
    $("pace").value = state.pace;
  }
  const events = state.events.map(({ time_s, event }) => `${timeText(time_s)}: ${event}`).reverse();
  $("events").replaceChildren(...(events.length ? events : ["None yet."]).map((text) => element("li", text)));
  map.failed = new Set(state.failed_stations);
  const ids = network.stations.id;
  const listed = ids.length <= LISTED_STATIONS ? ids : state.failed_stations.slice(0, LISTED_STATIONS);
  showButtons($("stations"), listed.map(stationAction));
}

// The points are running totals. Each span reaches back until it has enough packets to be steady.
function spans() {
  return points.slice(1).map((last, index) => {
    let first = index;
    const least = Math.max(index + 1 - SMOOTHED_POINTS, 0);
    while (first > least && last.offered - points[first].offered < SMOOTHED_PACKETS) first--;
    return (name) => last[name] - points[first][name];
  });
}

function showCharts() {
  const grown = spans(), times = points.slice(1).map((point) => point.time_s);
  const marks = state.events.map((event) => event.time_s);
  const ratios = (top, bottom) => grown.map((span) => span(top) / span(bottom));
  const line = (values, colour = "#0072b2") => ({ values, colour });
  const delivery = [line(ratios("offered", "time_s"), "#9aa5ae"), line(ratios("delivered", "time_s"))];
  const rates = points.slice(1).map((point) => (point.phase === "learning" ? point.geometric_mean_rate : NaN));
  drawChart($("delivery-chart"), times, delivery, marks);
  drawChart($("delay-chart"), times, [line(network.traffic ? ratios("delay_sum_s", "delivered") : rates)], marks);
  drawChart($("load-chart"), times, [line(ratios("attempts", "slot"))], marks);
  const share = Math.min(ratios("delivered", "offered").at(-1), 1);
  $("delivery").textContent = Number.isFinite(share) ? `${Math.round(100 * share)} %` : "–";
}

function showLegend() {
  const parts = map.legend.map(([colour, text]) => {
    const entry = element("span", text, { className: "swatch" });
    entry.style.setProperty("--colour", colour);
    return entry;
  });
  $("legend").replaceChildren(...parts, map.devices.invented ? "· The scenario has no positions." : "");
}

// The lines that describe a node, and what can be done to it.
async function describe({ kind, number }) {
  if (kind === "station") {
    const id = network.stations.id[number];
    const count = map.devices.station.filter((station, n) => station === number && map.devices.on[n]).length;
    return [[`Station ${id}`, map.failed.has(id) ? "failed" : `${figure(count)} devices`], [stationAction(id)]];
  }
  const id = network.devices[number], device = await api(`device?id=${encodeURIComponent(id)}`);
  const on = device.status !== "absent", devices = [id];
  const lines = [
    `Device ${id}`,
    device.status === "ok" ? `at station ${device.base_station}` : on ? device.status : "switched off",
    `${figure(device.delivered)} of ${figure(device.offered)} delivered`,
  ];
  if (network.traffic) lines.push(`${figure(device.attempts)} attempts`);
  if (network.traffic && device.delivered) lines.push(`mean delay ${figure(device.mean_delay_s)} s`);
  if (network.has_p) lines.push(`p = ${figure(device.p)}`);
  const actions = [[on ? "Switch off" : "Switch on", { kind: on ? "leave" : "join", devices }]];
  if (network.traffic) actions.push(["Send a packet", { kind: "burst", devices }]);
  return [lines, actions];
}

async function showSelection() {
  const node = map.selected, [lines, actions] = node ? await describe(node) : [[], []];
  if (node !== map.selected || ended) return;
  $("selection").hidden = !node;
  $("selected").textContent = lines.join(" · ");
  showButtons($("actions"), actions);
}

async function showTip() {
  const asked = pointed, lines = asked && !ended ? (await describe(asked.node))[0] : [];
  if (asked !== pointed) return;
  const tip = Object.assign($("tip"), { hidden: !lines.length, textContent: lines.join("\n") });
  if (!lines.length) return;
  const room = $("map").clientWidth - tip.offsetWidth;
  tip.style.left = `${Math.max(asked.x + 14 < room ? asked.x + 14 : asked.x - 14 - tip.offsetWidth, 0)}px`;
  tip.style.top = `${Math.min(asked.y + 14, $("map").clientHeight - tip.offsetHeight)}px`;
}

function select(node) {
  map.selected = node;
  map.draw();
  showSelection().catch(() => {});
}

async function refresh() {
  const [fresh, history, devices] = await Promise.all(["state", "history", "devices"].map((route) => api(route)));
  if (ended) return;
  [state, points] = [fresh, history.points];
  showState();
  showCharts();
  map.show(devices);
  showLegend();
  await Promise.all([showSelection(), showTip()]);
}

const handlers = {
  clicked: select,
  pointed(node, x, y) {
    if (node?.kind === pointed?.node.kind && node?.number === pointed?.node.number) return;
    pointed = node && { node, x, y };
    showTip().catch(() => {});
  },
  dropped(node, metres) {
    const to = metres.map((value) => Math.round(10 * value) / 10);
    act("events", { kind: "move", devices: [network.devices[node.number]], to });
  },
};

function find(event) {
  event.preventDefault();
  const id = $("wanted").value, device = network.devices.indexOf(id), station = network.stations.id.indexOf(id);
  if (device >= 0 && !(station >= 0 && map.selected?.kind === "device")) select({ kind: "device", number: device });
  else if (station >= 0) select({ kind: "station", number: station });
  else $("wanted").setCustomValidity("Nothing has this id.");
  $("wanted").reportValidity();
}

function setUp() {
  map = new NetworkMap($("map"), network, handlers);
  document.title = `${network.name} · nomaemu`;
  $("name").textContent = network.name;
  $("burst").hidden = $("delay-title").hidden = !network.traffic;
  $("rate-title").hidden = network.traffic;
  $("offered-label").textContent = network.traffic ? "Offered" : "Sent";
  document.querySelector("i.offered").textContent = network.traffic ? "offered" : "sent";
  if (!network.has_p) $("shade").querySelector("[value=p]").remove();
  map.shade = $("shade").value = network.has_p && !network.traffic ? "p" : "recent_delivery";
  $("shade").onchange = () => {
    map.shade = $("shade").value;
    map.draw();
    showLegend();
  };
  $("pause").onclick = () => act(state?.paused ? "resume" : "pause");
  $("pace").onchange = () => act("pace", { pace: Number($("pace").value) });
  $("burst").onclick = () => act("events", { kind: "burst" });
  $("stop").onclick = () => act("stop");
  $("zoom-in").onclick = () => map.zoom(2);
  $("zoom-out").onclick = () => map.zoom(0.5);
  $("fit").onclick = () => map.fit();
  $("find").onsubmit = find;
  $("wanted").oninput = () => $("wanted").setCustomValidity("");
}

// The next poll waits for this one, and a large network is polled less often.
async function poll() {
  try {
    if (!network) {
      network = await api("network");
      setUp();
    }
    if (!document.hidden) await refresh();
  } catch (error) {
    if (ended) return;
    $("status").textContent = error.status === 401
      ? "This address lacks the run’s token. Open the one that the run printed."
      : error.status ? error.message : "The run has ended, or cannot be reached. Its results are in the run directory.";
  }
  if (!ended) setTimeout(poll, POLL_MS + (network?.devices.length ?? 0) / 20);
}

window.onhashchange = () => location.reload();
poll();
