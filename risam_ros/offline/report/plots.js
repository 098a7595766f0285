// The three plots. Plotly reads markup in labels, so it is given no text that came from a user's files.
"use strict";

// Okabe and Ito's colours. Markers differ in shape too, so that nothing rests on hue alone.
const LAYERS = [
  { kind: "loop", status: "rejected", name: "rejected loops", color: "#D55E00", symbol: "x", plenty: 25 },
  { kind: "fix", status: "accepted", name: "accepted fixes", color: "#009E73", symbol: "diamond", plenty: 200 },
  { kind: "fix", status: "rejected", name: "rejected fixes", color: "#CC79A7", symbol: "cross", plenty: 200 },
  { kind: "loop", status: "accepted", name: "accepted loops", color: "#0072B2", symbol: "circle", plenty: 200 },
];
const SLIP_COLOR = "#E69F00";
const CONFIG = {
  responsive: true, displaylogo: false, showSendToCloud: false, doubleClick: "reset",
  modeBarButtonsToRemove: ["select2d", "lasso2d", "autoScale2d"],
};

class Plots {
  // `loops` are objects as page.js makes them. `onPick` is called with the one that was clicked.
  constructor(contents, loops, onPick) {
    this.contents = contents;
    // Where markers are thinned, those with the largest residuals stay.
    const ranked = [...loops].sort((a, b) => b.metres - a.metres);
    this.layers = LAYERS
      .map((layer) => ({ ...layer, loops: ranked.filter((l) => l.kind === layer.kind && l.status === layer.status) }))
      .filter((layer) => layer.loops.length);
    this.others = loops.filter((loop) => loop.status !== "accepted" && loop.status !== "rejected");
    this.onPick = onPick;
    const path = unpack(contents.path, contents.origin);
    this.paths = { path, odometry: unpack(contents.odometry, contents.origin), truth: unpack(contents.truth, contents.origin) };
    this.slips = contents.slips.map((slip) => unpack(slip.path, contents.origin));
    const [a, b, up] = contents.axes;
    this.views = { above: [a, b] };
    if (!contents.planar) this.views.side = [extent(path[a]) >= extent(path[b]) ? a : b, up];
  }

  async draw() {
    for (const [id, axes] of Object.entries(this.views)) await this.drawMap(id, axes);
    if (this.layers.length || this.others.length) await this.drawTimeline();
  }

  async drawMap(id, [a, b]) {
    const line = (name, points, style) => ({
      type: "scatter", mode: "lines", hoverinfo: "skip", name, x: points[a], y: points[b], ...style,
    });
    const { path, odometry, truth } = this.paths;
    const loopTraces = (layer) => {
      const { name, color, loops } = layer;
      const segments = [0, 1, 2].map((axis) => loops.flatMap((loop) => [loop.start[axis], loop.end[axis], NaN]));
      // The more lines there are, the fainter each is, so that the path stays visible through them.
      const opacity = Math.min(0.9, Math.max(0.12, Math.sqrt(layer.plenty / loops.length)));
      const at = (axis) => (loop) => (layer.kind === "fix" ? loop.end[axis] : (loop.start[axis] + loop.end[axis]) / 2);
      return [
        line(name, segments, { line: { color, width: 1 }, opacity, legendgroup: name, showlegend: false }),
        this.markers(layer, at(a), at(b)),
      ];
    };
    const isBeneath = (layer) => layer.kind === "loop" && layer.status === "rejected";
    const traces = [
      line("odometry alone", odometry, { line: { color: "#BBBBBB", width: 1 } }),
      ...this.layers.filter(isBeneath).flatMap(loopTraces),
      ...(truth[0].length ? [line("ground truth", truth, { line: { color: "#56B4E9", width: 2.5 } })] : []),
      line("corrected path", path, { line: { color: "#222222", width: 1.3 } }),
      ...this.layers.filter((layer) => !isBeneath(layer)).flatMap(loopTraces),
      ...this.slips.map((points, n) => line("odometry slipped", points, {
        mode: "lines+markers", line: { color: SLIP_COLOR, width: 5 }, legendgroup: "slips", showlegend: n === 0,
      })),
      line("start", path.map((axis) => axis.slice(0, 1)), {
        mode: "markers", marker: { size: 11, color: "white", line: { color: "#222222", width: 2 } },
      }),
    ];
    // A false fix can be a continent away, and a level map's height is only rounding, so neither sets the view.
    const range = (axis) => {
      const [least, most] = bounds([...bounds(path[axis]), ...bounds(odometry[axis])]);
      const margin = 0.5 + (most - least) / 20;
      return [least - margin, most + margin];
    };
    await this.plot(id, traces, { scrollZoom: true }, {
      dragmode: "pan",
      showlegend: id === "above",
      xaxis: axis(`${"xyz"[a]} (m)`, { range: range(a) }),
      yaxis: axis(`${"xyz"[b]} (m)`, { range: range(b), ...(id === "above" && { scaleanchor: "x" }) }),
    });
    if (id === "above" && this.views.side) {
      document.getElementById(id).on("plotly_restyle", ([change, indices]) => {
        if ("visible" in change) Plotly.restyle("side", { visible: change.visible }, indices);
      });
    }
  }

  async drawTimeline() {
    const { stamped, slips, timeRange: [first, last] } = this.contents;
    const span = last - first || 1;
    const xbins = { start: first, end: last + span / 80, size: stamped ? span / 80 : Math.ceil(span / 80) };
    const bars = ({ name, color, loops }, showlegend) => ({
      type: "histogram", name, legendgroup: name, showlegend, marker: { color }, xbins, yaxis: "y2",
      hovertemplate: `%{y} ${name}<extra></extra>`, x: loops.map((loop) => loop.time),
    });
    // A residual of zero has no place on a logarithmic axis.
    const drawnResidual = (loop) => Math.max(loop.metres, 1e-3);
    const traces = [
      ...[...this.layers].reverse().map((layer) => bars(layer, false)),
      ...(this.others.length ? [bars({ name: "repeated, waiting or refused", color: "#AAAAAA", loops: this.others }, true)] : []),
      ...this.layers.map((layer) => this.markers(layer, (loop) => loop.time, drawnResidual)),
    ];
    const residuals = bounds(this.layers.flatMap((layer) => layer.loops.map(drawnResidual)).concat(0.1, 1));
    await this.plot("timeline", traces, {}, {
      barmode: "stack",
      showlegend: true,
      xaxis: axis(stamped ? "seconds from the start" : "pose", { range: [first - span / 100, last + span / 50] }),
      yaxis: axis("residual (m)", {
        type: "log", dtick: 1, domain: [0, 0.6], range: [Math.log10(residuals[0] / 2), Math.log10(residuals[1] * 2)],
      }),
      yaxis2: axis("count", { domain: [0.68, 1], nticks: 3 }),
      shapes: slips.map((slip) => ({
        type: "rect", yref: "paper", x0: slip.from, x1: slip.to, y0: 0, y1: 1, layer: "below",
        fillcolor: SLIP_COLOR, opacity: 0.4, line: { color: SLIP_COLOR, width: 3 },
      })),
    });
  }

  markers({ name, color, symbol, loops }, x, y) {
    const size = loops.length > 2000 ? 3.5 : loops.length > 200 ? 5 : 8;
    return {
      type: "scatter", mode: "markers", name, legendgroup: name, marker: { color, symbol, size },
      x: loops.map(x), y: loops.map(y), customdata: loops.map((loop) => loop.id),
      hovertemplate: "id %{customdata}<extra></extra>",
    };
  }

  async plot(id, traces, config, layout) {
    const crowded = traces
      .map((trace, index) => ({ index, x: trace.x, y: trace.y, ids: trace.customdata }))
      .filter((data) => data.y && isCrowded(data));
    for (const { index } of crowded) Object.assign(traces[index], { x: [null], y: [null] });
    const plot = await Plotly.newPlot(id, traces, {
      margin: { l: 60, r: 34, t: 30, b: 45 },
      modebar: { orientation: "v" },
      font: { family: "system-ui, sans-serif" },
      hovermode: "closest",
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant", traceorder: "reversed" },
      ...layout,
    }, { ...CONFIG, ...config });
    plot.on("plotly_click", ({ points: [point] }) => {
      if (point.data.customdata) this.onPick(point.customdata);
    });
    if (!crowded.length) return;
    document.getElementById("thinned").hidden = false;
    const refill = () => {
      const view = viewOf(plot);
      const shown = crowded.map((data) => thinned(data, view));
      const [x, y, customdata] = ["x", "y", "ids"].map((name) => shown.map((data) => data[name] ?? null));
      return Plotly.restyle(plot, { x, y, customdata }, crowded.map((data) => data.index));
    };
    plot.on("plotly_relayout", (change) => {
      if (!("shapes" in change)) refill();
    });
    await refill();
  }

  // Mark a loop in both views, with shapes, which redraw faster than traces.
  highlight({ start, end }) {
    for (const [id, [a, b]] of Object.entries(this.views)) {
      const line = { color: "black", width: 2.5 };
      const ring = (point) => ({
        type: "circle", line, xsizemode: "pixel", ysizemode: "pixel", xanchor: point[a], yanchor: point[b],
        x0: -9, x1: 9, y0: -9, y1: 9,
      });
      const link = { type: "line", line, x0: start[a], y0: start[b], x1: end[a], y1: end[b] };
      Plotly.relayout(id, { shapes: Number.isNaN(start[0]) ? [] : [link, ring(start), ring(end)] });
    }
  }

  showSlip(number) {
    const ranges = this.views.above.map((axis) => {
      const [least, most] = bounds(this.slips[number][axis]);
      const margin = 10 + (most - least) / 2;
      return [least - margin, most + margin];
    });
    Plotly.relayout("above", { "xaxis.range": ranges[0], "yaxis.range": ranges[1] });
    document.getElementById("above").scrollIntoView({ block: "center" });
  }
}

function viewOf({ layout, clientWidth: width, clientHeight: height }) {
  const inPixels = ({ type, range: [least, most] }, size) => (value) =>
    ((type === "log" ? Math.log10(value) : value) - least) / (most - least) * size;
  return { x: inPixels(layout.xaxis, width), y: inPixels(layout.yaxis, height), width, height };
}

function axis(text, more = {}) {
  return { title: { text }, zeroline: false, gridcolor: "#EEEEEE", exponentformat: "none", automargin: true, ...more };
}

// Base64 of single-precision x, y, z offsets from `origin`, as an array for each axis.
function unpack(text, origin) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length).map((_, i) => binary.charCodeAt(i));
  const offsets = new Float32Array(bytes.buffer);
  return origin.map((start, axis) => new Float64Array(offsets.length / 3).map((_, i) => start + offsets[3 * i + axis]));
}

function bounds(values) {
  return values.reduce(([least, most], v) => [v < least ? v : least, v > most ? v : most], [Infinity, -Infinity]);
}

function extent(values) {
  const [least, most] = bounds(values);
  return most - least;
}
