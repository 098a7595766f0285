// A browser is slow with more than a few thousand shapes. So a plot gets only what is in or near its view, and of
// what falls on the same few pixels only the first. Zooming in brings the rest back.
"use strict";

const MOST_LINE_POINTS = 6000;
const MOST_MARKERS = 600;

// `data` has arrays x and y, and `ids` if it is markers. `view` has a function for each axis, which gives a value's
// place in pixels from the view's corner, and the view's size.
function thinned(data, view) {
  const [thin, most] = data.ids ? [markerRows, MOST_MARKERS] : [lineRows, MOST_LINE_POINTS];
  if (!isCrowded(data)) return data;
  const [x, y] = [Float64Array.from(data.x, view.x), Float64Array.from(data.y, view.y)];
  // Bits for the sides on which a point is well outside the view.
  const sides = x.map((_, i) => (x[i] < -view.width / 4) | (x[i] > view.width * 1.25) << 1
    | (y[i] < -view.height / 4) << 2 | (y[i] > view.height * 1.25) << 3);
  for (let size = 1; ; size *= 1.5) {
    const cell = (i) => Math.floor(x[i] / size) * 4099 + Math.floor(y[i] / size);
    const rows = thin(x.length, cell, sides, most);
    if (rows.length > most) continue;
    // Plotly would drop an empty layer from the legend.
    if (!rows.length) rows.push(-1);
    const taken = (values) => values && rows.map((row) => (row < 0 ? NaN : values[row]));
    return { x: taken(data.x), y: taken(data.y), ids: taken(data.ids) };
  }
}

function isCrowded(data) {
  return data.x.length > (data.ids ? MOST_MARKERS : MOST_LINE_POINTS);
}

function markerRows(count, cell, sides, most) {
  const firstIn = new Map();
  for (let i = 0; i < count && firstIn.size <= most; i++) {
    if (!sides[i] && !firstIn.has(cell(i))) firstIn.set(cell(i), i);
  }
  return [...firstIn.values()];
}

// Each step from one cell to another is drawn once. A row of -1 lifts the pen.
function lineRows(count, cell, sides, most) {
  const [rows, drawn] = [[], new Set()];
  for (let from = 0, to = 1; to < count && rows.length <= most; to++) {
    const [a, b] = [cell(from), cell(to)];
    if (a === b) continue;
    const step = Math.min(a, b) * 16777259 + Math.max(a, b);
    if (!Number.isNaN(step) && !(sides[from] & sides[to]) && !drawn.has(step)) {
      drawn.add(step);
      rows.push(...(rows.at(-1) === from ? [to] : [-1, from, to]));
    }
    from = to;
  }
  return rows;
}
