// Draws each chart when it first comes into view, so that a large comparison opens at once.
const report = JSON.parse(document.getElementById("data").textContent);

function describe(table, row) {
  return table
    .filter(([, column]) => column[row] !== null)
    .map(([title, column]) => `${title}: ${column[row]}`)
    .join("<br>");
}

function draw(holder) {
  const figure = report.charts[holder.dataset.chart];
  for (const trace of figure.data) {
    if (trace.rows) trace.hovertext = trace.rows.map((row) => describe(report.devices[trace.run], row));
  }
  Plotly.newPlot(holder, figure.data, figure.layout, {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]],
    displayModeBar: true,
  });
  if (holder.parentElement.classList.contains("timeline")) holder.on("plotly_relayout", () => follow(holder));
}

// The charts over time zoom together.
function follow(leader) {
  const range = leader.layout.xaxis.range;
  for (const chart of leader.parentElement.children) {
    if (chart.layout && String(chart.layout.xaxis.range) !== String(range)) {
      Plotly.relayout(chart, { "xaxis.range": [...range] });
    }
  }
}

const watcher = new IntersectionObserver(
  (entries) => {
    for (const entry of entries.filter((each) => each.isIntersecting)) {
      watcher.unobserve(entry.target);
      draw(entry.target);
    }
  },
  { rootMargin: "3000px" },
);
document.querySelectorAll("[data-chart]").forEach((holder) => watcher.observe(holder));
