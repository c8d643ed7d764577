// The map: it draws the devices and the stations, and says what is pointed at, clicked or dragged.

import { blank, figure, roundBelow, stroke } from "./charts.js";

const OFF = "#c9d0d6", OUT_OF_RANGE = "#c1121f", UNKNOWN = "#8d99a4";
const DELIVERY = ["#d55e00", "#e69f00", "#56b4e9", "#0072b2"], DELIVERY_FROM = [0, 0.4, 0.7, 0.9];
const RAMP = ["#e6c800", "#5ec962", "#21918c", "#3b528b", "#440154"];
const CELLS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#5e4fa2"];
const NAMED_STATIONS = 24, MARGIN = 26, REACH = 14, DRAG = 5;

function range(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return [low, high];
}

// Where a scenario has no positions, its nodes stand on a spiral in their order.
function placed(nodes, radius) {
  if (!nodes.x_m.includes(null)) return nodes;
  const count = nodes.x_m.length;
  const along = (wave) => nodes.x_m.map((_, n) => radius * Math.sqrt((n + 0.5) / count) * wave(2.4 * n));
  return { ...nodes, x_m: along(Math.cos), y_m: along(Math.sin), invented: true };
}

// The colour of each device that is on and in range, and the entries of the legend.
function shading(devices, by) {
  if (by === "station") return [(n) => CELLS[devices.station[n] % CELLS.length], []];
  if (by === "p") {
    const [low, high] = range(devices.p.filter((p) => p > 0));
    if (!(high > 0)) return [() => UNKNOWN, []];
    const span = Math.log(high / low) || 1, last = RAMP.length - 1;
    const colour = (n) => RAMP[Math.round((last * Math.log(Math.max(devices.p[n] / low, 1))) / span)];
    return [colour, [[RAMP[0], `p = ${figure(low, 2)}`], [RAMP[last], `p = ${figure(high, 2)}`]]];
  }
  const shares = devices.recent_delivery;
  const colour = (n) =>
    shares[n] === null ? UNKNOWN : DELIVERY[DELIVERY_FROM.findLastIndex((from) => shares[n] >= from)];
  const entries = DELIVERY.map((each, index) => [each, `≥ ${100 * DELIVERY_FROM[index]} %`]);
  entries[0][1] = `< ${100 * DELIVERY_FROM[1]} %`;
  return [colour, [...entries, [UNKNOWN, "no packet yet"]]];
}

// A node is { kind: "device" or "station", number }.
export class NetworkMap {
  failed = new Set();
  shade = "recent_delivery";
  selected = null;
  legend = [];

  constructor(canvas, network, handlers) {
    Object.assign(this, { canvas, network, handlers, stations: placed(network.stations, 400) });
    canvas.onpointerdown = (event) => this.press(event);
    canvas.onpointermove = (event) => this.point(event);
    canvas.onpointerup = (event) => this.release(event);
    canvas.onpointerleave = () => handlers.pointed(null);
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
    };
  }

  show(devices) {
    const first = !this.devices;
    this.devices = placed(devices, 1000);
    if (first) this.fit();
    else this.draw();
  }

  fit() {
    const [west, east] = range([...this.devices.x_m, ...this.stations.x_m]);
    const [south, north] = range([...this.devices.y_m, ...this.stations.y_m]);
    this.centre = [(west + east) / 2, (south + north) / 2];
    this.scale = Math.min(
      (this.canvas.clientWidth - 2 * MARGIN) / Math.max(east - west, 1),
      (this.canvas.clientHeight - 2 * MARGIN) / Math.max(north - south, 1),
    );
    this.draw();
  }

  zoom(factor, x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2) {
    const fixed = this.metres(x, y);
    this.scale *= factor;
    this.centre = this.centre.map((value, axis) => fixed[axis] + (value - fixed[axis]) / factor);
    this.draw();
  }

  metres(x, y) {
    const { clientWidth, clientHeight } = this.canvas;
    return [
      this.centre[0] + (x - clientWidth / 2) / this.scale,
      this.centre[1] - (y - clientHeight / 2) / this.scale,
    ];
  }

  // Returns a function from a node's number to its place on the canvas.
  places(kind) {
    const nodes = kind === "device" ? this.devices : this.stations;
    const [west, north] = this.metres(0, 0), scale = this.scale;
    return (n) => [(nodes.x_m[n] - west) * scale, (north - nodes.y_m[n]) * scale];
  }

  // Stations are drawn on top, so one that is hit comes before any device.
  nodeAt(x, y) {
    const nearest = (kind, count, reach) => {
      const place = this.places(kind);
      let found = null;
      for (let number = 0; number < count; number++) {
        const [nodeX, nodeY] = place(number), distance = Math.hypot(nodeX - x, nodeY - y);
        if (distance < reach) [found, reach] = [{ kind, number }, distance];
      }
      return found;
    };
    const stations = this.stations.id.length;
    return nearest("station", stations, this.stationSize() + 1)
      ?? nearest("device", this.devices.on.length, REACH) ?? nearest("station", stations, REACH);
  }

  press({ offsetX: x, offsetY: y, pointerId }) {
    if (!this.devices) return;
    const node = this.nodeAt(x, y), chosen = node?.number === this.selected?.number;
    // In a crowd every press is near a device, so there only the selected one is dragged.
    const moves = node?.kind === "device" && this.network.movable && (chosen || this.devices.on.length <= 200);
    this.held = { x, y, node, moves, centre: this.centre };
    this.canvas.setPointerCapture(pointerId);
  }

  point({ offsetX: x, offsetY: y }) {
    const held = this.held;
    if (!held) {
      if (this.devices) this.handlers.pointed(this.nodeAt(x, y), x, y);
    } else if (held.to || Math.hypot(x - held.x, y - held.y) > DRAG) {
      held.to = [x, y];
      if (!held.moves) {
        this.centre = [held.centre[0] - (x - held.x) / this.scale, held.centre[1] + (y - held.y) / this.scale];
      }
      this.handlers.pointed(null);
      this.draw();
    }
  }

  release({ offsetX: x, offsetY: y }) {
    const held = this.held;
    this.held = null;
    if (held && !held.to) this.handlers.clicked(held.node);
    else if (held?.moves) this.handlers.dropped(held.node, this.metres(x, y));
  }

  stationSize() {
    return Math.max(3, Math.min(9, this.canvas.clientWidth / 7 / Math.sqrt(this.stations.id.length)));
  }

  draw() {
    if (!this.devices) return;
    const pen = blank(this.canvas);
    this.drawDevices(pen);
    this.drawStations(pen);
    if (this.selected) {
      pen.beginPath();
      pen.arc(...this.places(this.selected.kind)(this.selected.number), 13, 0, 7);
      pen.strokeStyle = "#1d2329";
      pen.lineWidth = 2;
      pen.stroke();
    }
    if (this.held?.moves && this.held.to) stroke(pen, "#1d2329", 1, [this.held.x, this.held.y], this.held.to);
    if (!this.devices.invented) {
      const metres = roundBelow(90 / this.scale), y = this.canvas.clientHeight - 8;
      stroke(pen, "#55606a", 2, [8, y], [8 + metres * this.scale, y]);
      pen.fillStyle = "#55606a";
      pen.textAlign = "left";
      pen.fillText(metres < 1000 ? `${figure(metres)} m` : `${figure(metres / 1000)} km`, 8, y - 5);
    }
  }

  drawDevices(pen) {
    const devices = this.devices, count = devices.on.length, place = this.places("device");
    const [colourOf, legend] = shading(devices, this.shade), station = this.places("station");
    const { clientWidth, clientHeight } = this.canvas, shown = [];
    this.legend = [...legend, [OUT_OF_RANGE, "out of range"], [OFF, "off"]];
    for (let n = 0; n < count; n++) {
      const [x, y] = place(n);
      if (x > -9 && y > -9 && x < clientWidth + 9 && y < clientHeight + 9) shown.push([n, x, y]);
    }
    const radius = Math.max(0.8, Math.min(6, clientWidth / 5 / Math.sqrt(shown.length)));
    for (const [n, x, y] of shown.length <= 200 ? shown : []) {
      if (devices.on[n] && devices.station[n] >= 0) stroke(pen, "#dde2e6", 1, [x, y], station(devices.station[n]));
    }
    for (const [n, x, y] of shown) {
      pen.fillStyle = !devices.on[n] ? OFF : devices.station[n] < 0 ? OUT_OF_RANGE : colourOf(n);
      if (radius < 2) {
        pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      } else {
        pen.beginPath();
        pen.arc(x, y, radius, 0, 7);
        pen.fill();
      }
    }
  }

  drawStations(pen) {
    const ids = this.stations.id, place = this.places("station"), size = this.stationSize();
    pen.textAlign = "center";
    pen.lineJoin = "round";
    for (const [n, id] of ids.entries()) {
      const [x, y] = place(n), failed = this.failed.has(id);
      const corners = [[x, y - size], [x + size, y + size], [x - size, y + size], [x, y - size]];
      stroke(pen, "#fff", 3, ...corners);
      pen.fillStyle = failed ? OUT_OF_RANGE : "#1d2329";
      pen.fill();
      if (ids.length <= NAMED_STATIONS || failed) {
        const label = id.slice(0, 18) + (failed ? " (failed)" : "");
        pen.strokeText(label, x, y + size + 13);
        pen.fillText(label, x, y + size + 13);
      }
    }
  }
}
