// Ties the page together: each change of the view, and each answer, leads to `update`.

import { showControls } from "./controls.js";
import { openEditor } from "./editor.js";
import { byId, element, fillSelect } from "./elements.js";
import { current, results, schedule, underWay } from "./jobs.js";
import { showPanels } from "./panels.js";
import { FULL, jobsOf, notePace, wanted } from "./plan.js";
import { ask } from "./requests.js";
import { change, fresh, open, replace, view } from "./view.js";

const WORDS = {
  model: "the model's structure",
  axes: "which parameters matter most",
  map: "the map",
  curves: "the bifurcation curves",
  r0_line: "R0 = 1",
  portrait: "the portrait",
  course: "the orbit",
  basins: "the basins",
  diagram: "the diagram",
  sensitivities: "the sensitivities",
};
const exports = new Set();
let first, opening, isCompiling, exportError;

function showStatus() {
  const jobs = underWay().map(
    (job) => WORDS[job.name] + (job.columns ? `, ${job.columns} by ${(3 * job.columns) / 4}` : ""),
  );
  const work = [...jobs, ...exports].join("; ");
  isCompiling &&= Boolean(work);
  const text = work ? `${isCompiling ? "Compiling for" : "Computing"} ${work}` : "Ready";
  if (byId("status").textContent !== text) byId("status").textContent = text;
  byId("status").classList.toggle("busy", Boolean(work));
}

async function watchCompiler() {
  if (byId("status").classList.contains("busy")) isCompiling = (await ask("status")).answer?.compiling;
  showStatus();
  setTimeout(watchCompiler, 400);
}

function update(result) {
  if (result) notePace(result);
  const jobs = jobsOf(view),
    described = current(jobs.model),
    axes = !view.axes && current(jobs.axes);
  if (axes?.answer) {
    const isStart = (axis) => described?.answer?.entries.some((own) => own.name === axis.name && own.is_start);
    const show = view.show === "regime" && axes.answer.some(isStart) ? "outcome" : view.show;
    return change({ axes: axes.answer, show }, { step: "same" });
  }
  // The server starts on the next job while this result is drawn.
  schedule(wanted(view, first), update);
  showStatus();

  const model = described?.answer?.entries && described.answer,
    isPasted = typeof view.model !== "string";
  fillSelect(byId("model"), { ...opening.titles, ...(isPasted && { "": "Pasted model" }) }, isPasted ? "" : view.model);
  byId("failure").textContent = described?.error ?? described?.answer?.why ?? axes?.error ?? exportError ?? "";
  const page = document.querySelector("main");
  page.classList.toggle("stale", (page.inert = !(model && view.axes)));
  if (page.inert) return;
  document.title = `${model.title} · epijax`;
  fillSelect(byId("show"), model.shown, view.show);
  for (const name of ["curves", "r0_line"]) byId(name).checked = Boolean(view[name]);
  showPanels(jobs, model, showControls(model, current(jobs.start)?.answer));
}

async function download(file) {
  const shown = current(jobsOf(view)[file.startsWith("portrait") ? "basins" : "map"]);
  exports.add(file);
  showStatus();
  const { answer, error } = await ask("export", { ...view, file, columns: Math.max(shown?.job.columns ?? 0, FULL) });
  exports.delete(file);
  exportError = error && `${file}: ${error}`;
  if (answer) {
    const href = URL.createObjectURL(answer);
    element("a", { href, download: file }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
  update();
}

byId("model").onchange = (event) => replace(fresh(event.target.value));
byId("show").onchange = (event) => change({ show: event.target.value }, { first: "map" });
byId("paste").onclick = () => openEditor(typeof view.model === "string" ? undefined : view.model);
byId("edit").onclick = () =>
  openEditor(typeof view.model === "string" ? { text: results.model.answer.text } : view.model);
byId("defaults").onclick = () => change({ values: fresh(view.model).values, orbits: undefined }, { first: "map" });
byId("home").onclick = () => change({ axes: undefined }, { first: "map" });
byId("clear").onclick = () => change({ orbits: undefined, plane: undefined, states: undefined }, { first: "point" });
for (const name of ["curves", "r0_line"]) byId(name).onchange = (event) => change({ [name]: event.target.checked });
for (const button of byId("tabs").children)
  button.onclick = () => change({ tab: button.dataset.tab }, { first: "point" });
for (const button of document.querySelectorAll("[data-file]")) {
  button.onclick = () => download(button.dataset.file);
  button.title = `Save ${button.dataset.file}`;
}

const { answer, error } = await ask("opening");
byId("failure").textContent = error ?? "";
if ((opening = answer)) {
  open(opening, (panel) => {
    [first, exportError] = [panel ?? first, undefined];
    update();
  });
  watchCompiler();
}
