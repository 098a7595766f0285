// A map that was made from scans: its walls, and the two ends of a loop laid over each other.
"use strict";

const OVERLAY_COLORS = ["#0072B2", "#E69F00"];
const OVERLAY_PIXELS = 640;

// As Plotly's layout takes them.
function wallImages(walls, [a, b]) {
  if (!walls || a !== 0 || b !== 1) return [];
  const [left, right, bottom, top] = walls.extent;
  const box = { x: left, y: top, sizex: right - left, sizey: top - bottom };
  return [{ source: walls.image, xref: "x", yref: "y", sizing: "stretch", layer: "below", ...box }];
}

function overlayOf(walls, id) {
  if (!walls?.overlays[id]) return [];
  const ends = walls.overlays[id].map((text) => new Int16Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer));
  const [xs, ys] = [0, 1].map((axis) => bounds(ends.flatMap((end) => [...end.filter((_, i) => i % 2 === axis)])));
  const span = 1.05 * Math.max(xs[1] - xs[0], ys[1] - ys[0], 100);
  const canvas = Object.assign(element("canvas"), { id: "overlay", width: OVERLAY_PIXELS, height: OVERLAY_PIXELS });
  canvas.setAttribute("aria-label", "The scans at the loop's two ends, laid over each other");
  const pen = canvas.getContext("2d");
  const pixel = (value, [least, most]) => ((value - (least + most) / 2) / span + 0.5) * OVERLAY_PIXELS;
  ends.forEach((points, n) => {
    // The later end is smaller, so that both show where they agree.
    const size = n ? 4 : 8;
    pen.fillStyle = OVERLAY_COLORS[n];
    for (let i = 0; i < points.length; i += 2) {
      pen.fillRect(pixel(points[i], xs) - size / 2, OVERLAY_PIXELS - pixel(points[i + 1], ys) - size / 2, size, size);
    }
  });
  const caption = `The earlier scans (large, blue) and the later (small, orange) as the loop has them, ${Math.round(span / 100)} m across. `
    + "In a true loop, door frames and furniture agree, and not only the long walls.";
  return [canvas, Object.assign(element("p", caption), { className: "quiet" })];
}
