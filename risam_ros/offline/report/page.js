// The report's words. All text is set as text, never as markup.
"use strict";

const contents = JSON.parse(document.getElementById("contents").textContent);
const byId = (id) => document.getElementById(id);
const LISTED = 5;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function button(text, onclick) {
  return Object.assign(element("button", text), { onclick });
}

function tableRow(...cells) {
  return element("tr", ...cells.map((cell) => element("td", cell)));
}

function number(value) {
  return value.toLocaleString("en", { maximumSignificantDigits: 3 });
}

function residualText({ metres, degrees }) {
  return `${metres.toFixed(3)} m` + (degrees === null ? "" : `, ${degrees.toFixed(2)}°`);
}

function timeText(time) {
  return contents.stamped ? `${time.toFixed(1)} s (stamp ${(contents.firstTime + time).toFixed(3)})` : `pose ${time}`;
}

function readLoops(columns) {
  const [starts, ends] = [columns.starts, columns.ends].map((text) => unpack(text, contents.origin));
  return columns.ids.map((id, n) => ({
    id,
    ...columns.verdicts[columns.verdictOf[n]],
    keys: columns.keys[n],
    line: columns.lines[n],
    chi2: columns.chi2[n],
    metres: columns.metres[n],
    degrees: columns.degrees[n],
    fromTime: columns.fromTimes[n],
    toTime: columns.toTimes[n],
    time: columns.toTimes[n] === null ? null : Math.max(columns.fromTimes[n], columns.toTimes[n]),
    start: starts.map((axis) => axis[n]),
    end: ends.map((axis) => axis[n]),
  }));
}

function overrideAdvice({ id, status }) {
  if (status !== "accepted" && status !== "rejected") return [element("p", "It was not judged, so it cannot be overridden.")];
  const accept = status === "rejected";
  const advice = [
    element("p", `To force it ${accept ? "in" : "out"}, run risam solve again with`),
    element("pre", `--${accept ? "accept" : "reject"} ${id}`),
  ];
  if (contents.kind === "graph") return advice;
  const call = `ros2 service call /risam/override_loop risam_ros/srv/OverrideLoop '{id: ${id}, accept: ${accept}}'`;
  return [...advice, element("p", "or tell the node that made this map:"), element("pre", call)];
}

function pick(id) {
  const loop = loops.find((each) => each.id === id);
  byId("pick").value = id;
  if (!loop) {
    byId("picked").replaceChildren(`This map has no loop or fix with id ${id}.`);
    return;
  }
  const timed = contents.stamped && loop.time !== null;
  const facts = [
    ["Verdict", `${loop.kind} ${id} is ${loop.status}`],
    ["Reason", loop.reason],
    ["Residual", loop.metres !== null && `${residualText(loop)} against the final map`],
    ["χ²", loop.chi2 !== null && `${number(loop.chi2)} when it was judged`],
    ["From", timed && loop.kind === "loop" && timeText(loop.fromTime)],
    [loop.kind === "loop" ? "To" : "Time", timed && timeText(loop.toTime)],
    ["Poses", loop.keys],
    ["Line", loop.line && `${loop.line} of the graph file`],
  ];
  const table = element("table", ...facts.filter(([, text]) => text).map((fact) => tableRow(...fact)));
  byId("picked").replaceChildren(table, ...overrideAdvice(loop));
  byId("picked").scrollIntoView({ block: "nearest" });
  plots.highlight(loop);
}

function listLoops(id, status, sign) {
  const ranked = loops.filter((loop) => loop.status === status).sort((a, b) => sign * (a.metres - b.metres));
  const row = (loop) => tableRow(button(`${loop.kind} ${loop.id}`, () => pick(loop.id)), residualText(loop));
  byId(id).append(...(ranked.length ? ranked.slice(0, LISTED).map(row) : [tableRow("None")]));
}

function writeWords() {
  document.title = `Map of ${contents.source}`;
  byId("source").textContent = contents.source;
  byId("summary").textContent = contents.summary;
  for (const id of ["accuracy", "doubts", "warnings", "notes"]) {
    for (const text of contents[id]) byId(id).append(element("li", text));
  }
  contents.slips.forEach((slip, n) => {
    const text = `The odometry slipped from ${timeText(slip.from)} to ${timeText(slip.to)}. `;
    byId("slips").append(element("li", text, button("Show on the map", () => plots.showSlip(n))));
  });
  byId("no-warnings").hidden = ["doubts", "slips", "warnings"].some((id) => contents[id].length);
  for (const { name, value, meaning } of contents.learnt) {
    const why = Object.assign(element("div", meaning), { className: "quiet" });
    byId("learnt").append(tableRow(element("div", element("code", name), " is ", element("b", value), why)));
  }
  byId("nothing-learnt").hidden = contents.learnt.length > 0;
  byId("verdicts").hidden = byId("inspector").hidden = !loops.length;
  byId("side").hidden = contents.planar;
  if (contents.planar) byId("side-note").textContent = "The map is planar, so it has no height.";
  listLoops("worst-accepted", "accepted", -1);
  listLoops("best-rejected", "rejected", 1);
}

const loops = readLoops(contents.loops);
const plots = new Plots(contents, loops, pick);
writeWords();
byId("pick").onchange = ({ target }) => target.value !== "" && pick(Number(target.value));
plots.draw().then(() => document.body.classList.add("drawn"));
