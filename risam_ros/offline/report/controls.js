// The map's layers and its view, as controls that a keyboard can reach. Plotly's own need a mouse.
"use strict";

const PAN = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
const ZOOM = { "+": 2 / 3, "=": 2 / 3, "-": 3 / 2 };

function addControls(plots) {
  const views = Object.keys(plots.views).map(byId);
  const traces = views[0].data;
  for (const { name, meta: { color, sign } } of traces.filter((trace) => trace.meta)) {
    const indices = traces.flatMap((trace, index) => (trace.name === name ? [index] : []));
    const box = Object.assign(element("input"), { type: "checkbox", checked: true });
    box.onchange = () => views.forEach((view) => Plotly.restyle(view, { visible: box.checked }, indices));
    const key = Object.assign(element("b", ` ${sign} `), { ariaHidden: "true" });
    key.style.color = color;
    byId("layers").append(element("label", box, key, name));
  }
  for (const view of views) view.onkeydown = (event) => moveView(view, event, plots.wholeRanges[view.id]);
}

function moveView(view, event, whole) {
  const { key } = event;
  if (event.ctrlKey || event.metaKey || event.altKey || !(key in PAN || key in ZOOM || key === "0")) return;
  event.preventDefault();
  const moved = rangesOf(view).map(([least, most], axis) => {
    const middle = (least + most) / 2 + (PAN[key]?.[axis] ?? 0) * (most - least) / 8;
    const half = (ZOOM[key] ?? 1) * (most - least) / 2;
    return [middle - half, middle + half];
  });
  setRanges(view, key === "0" ? whole : moved);
}
