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

function residualText({ metres, degrees }) {
  return `${metres.toFixed(3)} m` + (degrees === null ? "" : `, ${degrees.toFixed(2)}°`);
}

function timeText(time) {
  return `${time.toFixed(1)} s (stamp ${(contents.firstTime + time).toFixed(3)})`;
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

function loopButton(loop) {
  return button(`${loop.kind} ${loop.id}`, () => pick(loop.id));
}

function listLoops(id, status, sign) {
  const ranked = loops.filter((loop) => loop.status === status).sort((a, b) => sign * (a.metres - b.metres));
  const row = (loop) => tableRow(loopButton(loop), residualText(loop));
  byId(id).append(...(ranked.length ? ranked.slice(0, LISTED).map(row) : [tableRow("None")]));
}

// A warning that names loops shows them when it is clicked, unless that was to select its text.
function listItem(text) {
  const item = element("li", text);
  if (!Object.hasOwn(contents.idsOf, text)) return item;
  const link = button("Show on the map", null);
  const isSelected = () => !getSelection().isCollapsed && getSelection().containsNode(item, true);
  item.append(" ", link);
  item.onclick = ({ target }) => (target === link || !isSelected()) && pickSeveral(contents.idsOf[text]);
  return Object.assign(item, { className: "names-loops" });
}

function writeWords() {
  document.title = `Map of ${contents.source}`;
  byId("source").textContent = contents.source;
  byId("summary").textContent = contents.summary;
  for (const id of ["accuracy", "doubts", "warnings", "notes"]) {
    for (const text of contents[id]) byId(id).append(listItem(text));
  }
  contents.slips.forEach((slip, n) => {
    const [from, to] = contents.stamped ? [slip.from, slip.to].map(timeText) : slip.poses.map((pose) => `pose ${pose}`);
    const text = `The odometry slipped from ${from} to ${to}. `;
    byId("slips").append(element("li", text, button("Show on the map", () => plots.showSlip(n))));
  });
  for (const [tag, meaning] of Object.entries(contents.meanings)) {
    byId("meanings").append(element("dt", `[${tag}]`), element("dd", meaning));
  }
  byId("no-warnings").hidden = ["doubts", "slips", "warnings"].some((id) => contents[id].length);
  for (const { name, value, meaning } of contents.learnt) {
    const why = Object.assign(element("div", meaning), { className: "quiet" });
    byId("learnt").append(tableRow(element("div", element("code", name), " is ", element("b", value), why)));
  }
  byId("nothing-learnt").hidden = contents.learnt.length > 0;
  byId("nothing-learnt").textContent = contents.isInDoubt
    ? "None is given while the map is in doubt."
    : "None. Anything found about the stated noise is under “What to check”.";
  byId("verdicts").hidden = byId("inspector").hidden = !loops.length;
  byId("side-view").hidden = contents.planar;
  const forced = loops.filter((loop) => loop.isForced);
  byId("forced").append(...forced.map((loop) => tableRow(loopButton(loop), loop.status === "accepted" ? "in" : "out")));
  byId("forced-list").hidden = !forced.length;
  listLoops("worst-accepted", "accepted", -1);
  listLoops("best-rejected", "rejected", 1);
}

const loops = readLoops(contents.loops);
const plots = new Plots(contents, loops, pick);
writeWords();
byId("pick").onchange = ({ target }) => pick(target.value === "" ? null : Number(target.value));
plots.draw().then(() => {
  addControls(plots);
  document.body.classList.add("drawn");
});
