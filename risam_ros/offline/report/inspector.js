// The panel beside the map: what is known of a picked loop, and how to override it.
"use strict";

const MOST_BUTTONS = 60;

// `accept` is null to take this id's override away.
function commandWith(id, accept) {
  const { before, overrides, after } = contents.command;
  const all = [...overrides.filter(([other]) => other !== id), ...(accept === null ? [] : [[id, accept]])];
  return [before, ...all.map(([each, isIn]) => `--${isIn ? "accept" : "reject"} ${each}`), after].join(" ").trim();
}

function copyable(introduction, text) {
  const block = element("pre", text);
  const copy = button("Copy", () => {
    getSelection().selectAllChildren(block);
    // Where the clipboard is out of reach, the selection is left for Ctrl-C.
    navigator.clipboard?.writeText(text).then(() => (copy.textContent = "Copied"), () => {});
  });
  return [element("p", `${introduction} `, copy), block];
}

function overrideAdvice({ id, status }) {
  if (status !== "accepted" && status !== "rejected") return [element("p", "It was not judged, so it cannot be overridden.")];
  const accept = status === "rejected";
  const advice = copyable(`To force it ${accept ? "in" : "out"}, run this where you ran it before:`, commandWith(id, accept));
  if (contents.command.overrides.some(([other]) => other === id)) {
    advice.push(...copyable("To take your override back:", commandWith(id, null)));
  }
  if (contents.kind === "graph") return advice;
  const call = `ros2 service call /risam/override_loop risam_ros/srv/OverrideLoop '{id: ${id}, accept: ${accept}}'`;
  return [...advice, ...copyable(`To have the node that made this map force it ${accept ? "in" : "out"}:`, call)];
}

function factsOf(loop) {
  const timed = contents.stamped && loop.time !== null;
  const rounded = (value) => (value < 1e3 ? String(Number(value.toPrecision(3))) : value.toExponential(1));
  const facts = [
    ["Verdict", `${loop.kind} ${loop.id} is ${loop.status}`],
    ["Reason", loop.reason],
    ["Residual", loop.metres !== null && `${residualText(loop)} against the final map`],
    ["χ²", loop.chi2 !== null && `about ${rounded(loop.chi2)} when it was judged`],
    ["From", timed && loop.kind === "loop" && timeText(loop.fromTime)],
    [loop.kind === "loop" ? "To" : "Time", timed && timeText(loop.toTime)],
    ["Poses", loop.keys],
    ["Line", loop.line && `${loop.line} of the graph file`],
  ];
  return element("table", ...facts.filter(([, text]) => text).map((fact) => tableRow(...fact)));
}

function show(picked, ...words) {
  byId("picked").replaceChildren(...words);
  plots.highlight(picked);
  if (picked.length) scrollToMap();
}

function scrollToMap() {
  const isHidden = byId("inspector").getBoundingClientRect().top < 0 || byId("above").getBoundingClientRect().bottom > innerHeight;
  if (isHidden) byId("workbench").scrollIntoView();
}

// With null, or an id that no loop has, nothing stays picked.
function pick(id) {
  const loop = loops.find((each) => each.id === id);
  byId("pick").value = id ?? "";
  if (loop) show([loop], factsOf(loop), ...overlayOf(contents.walls, id), ...overrideAdvice(loop));
  else show([], id === null ? "" : `This map has no loop or fix with id ${id}.`);
}

function pickSeveral(ids) {
  if (ids.length === 1) return pick(ids[0]);
  const wanted = new Set(ids);
  const picked = loops.filter((loop) => wanted.has(loop.id));
  const buttons = picked.slice(0, MOST_BUTTONS).flatMap((loop) => [button(loop.id, () => pick(loop.id)), " "]);
  const more = picked.length > MOST_BUTTONS ? `and ${picked.length - MOST_BUTTONS} more` : "";
  byId("pick").value = "";
  show(picked, element("p", `These ${picked.length} are marked in yellow: `, ...buttons, more));
}
