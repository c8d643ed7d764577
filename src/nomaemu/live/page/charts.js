// Lines over virtual time, and the numbers and canvases that the map shares with them.

export function figure(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const precision = Math.abs(value) >= 10 ** digits
    ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return value.toLocaleString("en", precision);
}

export function timeText(seconds) {
  if (seconds < 60) return `${figure(seconds)} s`;
  const whole = Math.floor(seconds), days = Math.floor(whole / 86400);
  const clock = new Date((whole % 86400) * 1000).toISOString().slice(11, 19).replace(/^0/, "");
  return days ? `${figure(days)} d ${clock}` : clock;
}

// The greatest of 1, 2, 5, 10, 20, … that is at most the value.
export function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [5, 2, 1].find((digit) => digit * power <= value * (1 + 1e-9));
}

// Clears the canvas, and returns its context in CSS pixels.
export function blank(canvas) {
  const ratio = window.devicePixelRatio || 1;
  canvas.width = canvas.clientWidth * ratio;
  canvas.height = canvas.clientHeight * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui, sans-serif";
  return pen;
}

export function stroke(pen, colour, width, ...points) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
  pen.stroke();
}

// Each line has a colour and a value for each time. A mark is the time of an event.
export function drawChart(canvas, times, lines, marks) {
  const pen = blank(canvas);
  if (times.length < 2) return;
  const most = Math.max(...lines.flatMap((line) => line.values.filter(Number.isFinite)), 0) || 1;
  const step = roundBelow(most / 1.6), top = step * Math.ceil(most / step);
  const left = pen.measureText(figure(step)).width + 20, right = canvas.clientWidth - 4;
  const bottom = canvas.clientHeight - 20, first = times[0], last = times.at(-1);
  const x = (time) => left + ((right - left) * (time - first)) / (last - first);
  const y = (value) => bottom - ((bottom - 8) * value) / top;

  pen.fillStyle = "#55606a";
  pen.textAlign = "right";
  for (let level = 0; level < top + step / 2; level += step) {
    stroke(pen, "#e8ebee", 1, [left, y(level)], [right, y(level)]);
    pen.fillText(figure(level), left - 6, y(level) + 4);
  }
  for (const [share, side] of [[0, "left"], [0.5, "center"], [1, "right"]]) {
    const time = first + share * (last - first);
    pen.textAlign = side;
    pen.fillText(timeText(time), x(time), bottom + 16);
  }
  for (const time of marks.filter((time) => time >= first && time <= last)) {
    stroke(pen, "#d55e0080", 1, [x(time), 4], [x(time), bottom]);
  }
  for (const { colour, values } of lines) {
    let stretch = [];
    for (const [index, value] of [...values, NaN].entries()) {
      if (Number.isFinite(value)) {
        stretch.push([x(times[index]), y(value)]);
      } else {
        stroke(pen, colour, 2, ...stretch);
        stretch = [];
      }
    }
  }
}
