// The three plots. Plotly reads markup in labels, so text from a user's files is escaped for it.
"use strict";

// Okabe and Ito's colours. Markers differ in shape too, so that nothing rests on hue alone.
const LAYERS = [
  { kind: "loop", status: "rejected", name: "rejected loops", color: "#D55E00", symbol: "x", sign: "✕", plenty: 25 },
  { kind: "fix", status: "accepted", name: "accepted fixes", color: "#009E73", symbol: "diamond", sign: "◆", plenty: 200 },
  { kind: "fix", status: "rejected", name: "rejected fixes", color: "#CC79A7", symbol: "cross", sign: "✚", plenty: 200 },
  { kind: "loop", status: "accepted", name: "accepted loops", color: "#0072B2", symbol: "circle", sign: "●", plenty: 200 },
];
const SLIP_COLOR = "#E69F00";
const PICK_COLOR = "#F0E442";
// Dark, so that they are not taken for loops. Each robot's name stands at its start too.
const ROBOT_COLORS = ["#222222", "#117733", "#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#8C510A"];
// Robots often start side by side.
const LABEL_SIDES = ["top center", "middle right", "bottom center", "middle left"];
const PICKED = { size: 20, color: PICK_COLOR, line: { color: "black", width: 1.5 } };
// Several robots' truth is not one line.
const DOTTED = { mode: "markers", marker: { size: 3, color: "#56B4E9" } };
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
    const points = (text) => unpack(text, contents.origin);
    this.robots = contents.robots.map(({ name, path, odometry }, n) => ({
      name, path: points(path), odometry: points(odometry), color: ROBOT_COLORS[n % ROBOT_COLORS.length],
    }));
    this.truth = points(contents.truth);
    this.tags = points(contents.tags.places);
    this.slips = contents.slips.map((slip) => points(slip.path));
    this.wholeRanges = {};
    const spread = (axis) => extent(this.robots.flatMap(({ path }) => bounds(path[axis])));
    const [a, b, up] = contents.axes;
    this.views = { above: [a, b] };
    if (!contents.planar) this.views.side = [spread(a) >= spread(b) ? a : b, up];
  }

  async draw() {
    for (const [id, axes] of Object.entries(this.views)) await this.drawMap(id, axes);
    if (this.layers.length || this.others.length) await this.drawTimeline();
  }

  async drawMap(id, [a, b]) {
    const line = (name, points, style) => ({
      type: "scatter", mode: "lines", hoverinfo: "skip", name, x: points[a], y: points[b], ...style,
    });
    // A trace with `meta` gets a checkbox, which serves every trace of its name.
    const keyed = (color, width, isFirst = true) => ({ line: { color, width }, meta: isFirst && { color, sign: "━" } });
    const { robots, truth, tags } = this;
    const nameOf = (robot) => (robot.name ? `robot ${robot.name}` : "corrected path");
    const loopTraces = (layer) => {
      const { name, color, loops } = layer;
      const segments = [0, 1, 2].map((axis) => loops.flatMap((loop) => [loop.start[axis], loop.end[axis], NaN]));
      // The more lines there are, the fainter each is, so that the path stays visible through them.
      const opacity = Math.min(0.9, Math.max(0.12, Math.sqrt(layer.plenty / loops.length)));
      const at = (axis) => (loop) => (layer.kind === "fix" ? loop.end[axis] : (loop.start[axis] + loop.end[axis]) / 2);
      return [
        line(name, segments, { line: { color, width: 1 }, opacity }),
        { ...this.markers(layer, at(a), at(b)), meta: { color, sign: layer.sign } },
      ];
    };
    const isBeneath = (layer) => layer.kind === "loop" && layer.status === "rejected";
    const traces = [
      ...robots.map(({ odometry }, n) => line("odometry alone", odometry, keyed("#BBBBBB", 1, n === 0))),
      line("picked", [[], [], []], { mode: "lines+markers", line: { color: PICK_COLOR, width: 7 }, marker: PICKED }),
      ...this.layers.filter(isBeneath).flatMap(loopTraces),
      ...(truth[0].length ? [line("ground truth", truth, { ...keyed("#56B4E9", 2.5), ...(robots.length > 1 && DOTTED) })] : []),
      ...robots.map((robot) => line(nameOf(robot), robot.path, keyed(robot.color, 1.3))),
      ...this.layers.filter((layer) => !isBeneath(layer)).flatMap(loopTraces),
      ...this.slips.map((points, n) => line("odometry slipped", points, { mode: "lines+markers", ...keyed(SLIP_COLOR, 5, n === 0) })),
      ...(tags[0].length ? [line("tags", tags, {
        ...labelled(id === "above" ? this.contents.tags.names : [], "#595959"), marker: { size: 9, symbol: "square", color: "#595959" },
        meta: { color: "#595959", sign: "■" },
      })] : []),
      ...robots.map((robot, n) => line(nameOf(robot), robot.path.map((axis) => axis.slice(0, 1)), {
        ...labelled([`start ${robot.name}`.trim()], robot.color), textposition: LABEL_SIDES[n % LABEL_SIDES.length],
        marker: { size: 11, color: "white", line: { color: robot.color, width: 2 } },
      })),
    ];
    // A false fix can be a continent away, and a level map's height is only rounding, so neither sets the view.
    const range = (axis) => {
      const all = [tags, ...robots.flatMap(({ path, odometry }) => [path, odometry])].filter((each) => each[0].length);
      const [least, most] = bounds(all.flatMap((each) => bounds(each[axis])));
      const margin = 0.5 + (most - least) / 20;
      return [least - margin, most + margin];
    };
    await this.plot(id, traces, { scrollZoom: true }, {
      dragmode: "pan",
      images: wallImages(this.contents.walls, [a, b]),
      showlegend: false,
      margin: { l: 55, r: 34, t: 8, b: 45 },
      xaxis: axis(`${"xyz"[a]} (m)`, { range: range(a) }),
      yaxis: axis(`${"xyz"[b]} (m)`, { range: range(b), ...(id === "above" && { scaleanchor: "x" }) }),
    });
    this.wholeRanges[id] = rangesOf(document.getElementById(id));
  }

  async drawTimeline() {
    const { stamped, slips, ticks, timeRange: [first, last] } = this.contents;
    const span = last - first || 1;
    const xbins = { start: first, end: last + span / 80, size: stamped ? span / 80 : Math.ceil(span / 80) };
    const bars = ({ name, color, loops }, showlegend) => ({
      type: "histogram", name, legendgroup: name, showlegend, marker: { color }, xbins, yaxis: "y2",
      hovertemplate: `%{y} ${name}<extra></extra>`, x: loops.map((loop) => loop.time),
    });
    const traces = [
      ...[...this.layers].reverse().map((layer) => bars(layer, false)),
      ...(this.others.length ? [bars({ name: "repeated, waiting or refused", color: "#AAAAAA", loops: this.others }, true)] : []),
      { type: "scatter", mode: "markers", name: "picked", showlegend: false, hoverinfo: "skip", marker: PICKED, x: [], y: [] },
      ...this.layers.map((layer) => this.markers(layer, (loop) => loop.time, drawnResidual)),
    ];
    const residuals = bounds(this.layers.flatMap((layer) => layer.loops.map(drawnResidual)).concat(0.1, 1));
    await this.plot("timeline", traces, {}, {
      barmode: "stack",
      showlegend: true,
      xaxis: axis(stamped ? "seconds from the start" : "pose", {
        range: [first - span / 100, last + span / 50],
        ...(ticks.length && { tickvals: ticks.map(([time]) => time), ticktext: ticks.map(([, text]) => text) }),
      }),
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
    plot.on("plotly_relayout", refill);
    await refill();
  }

  // Mark these loops in every plot, and bring them into view.
  highlight(loops) {
    const mark = (id, x, y) => {
      const plot = document.getElementById(id);
      if (plot.data) Plotly.restyle(plot, { x: [x], y: [y] }, plot.data.findIndex((trace) => trace.name === "picked"));
    };
    const placed = loops.filter((loop) => !Number.isNaN(loop.start[0]));
    const points = [0, 1, 2].map((axis) => placed.flatMap((loop) => [loop.start[axis], loop.end[axis], NaN]));
    for (const [id, axes] of Object.entries(this.views)) {
      mark(id, ...axes.map((axis) => points[axis]));
      if (placed.length) bringIntoView(document.getElementById(id), axes.map((axis) => bounds(points[axis])));
    }
    mark("timeline", loops.map((loop) => loop.time), loops.map(drawnResidual));
  }

  showSlip(number) {
    const ranges = this.views.above.map((axis) => {
      const [least, most] = bounds(this.slips[number][axis]);
      const margin = 10 + (most - least) / 2;
      return [least - margin, most + margin];
    });
    setRanges("above", ranges);
    document.getElementById("above").scrollIntoView({ block: "center" });
  }
}

// A view that shows those ranges does not move, and the user's zoom is kept if they fit in it.
function bringIntoView(plot, wanted) {
  const now = rangesOf(plot);
  if (wanted.every(([least, most], n) => now[n][0] < least && most < now[n][1])) return;
  const zoom = Math.max(1, ...wanted.map((range, n) => 1.3 * extent(range) / extent(now[n])));
  setRanges(plot, wanted.map(([least, most], n) => [-1, 1].map((side) => (least + most + side * zoom * extent(now[n])) / 2)));
}

function rangesOf({ layout }) {
  return [[...layout.xaxis.range], [...layout.yaxis.range]];
}

function setRanges(plot, [x, y]) {
  return Plotly.relayout(plot, { "xaxis.range": [...x], "yaxis.range": [...y] });
}

// A residual of zero has no place on a logarithmic axis.
function drawnResidual(loop) {
  return Math.max(loop.metres, 1e-3);
}

function labelled(names, color) {
  const text = names.map((name) => name.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`));
  return { mode: "markers+text", text, textposition: "top center", textfont: { color } };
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
