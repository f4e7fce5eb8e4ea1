// Puts the results into the map and the panel beside it.

import { Chart } from "./chart.js";
import { entryOf, valueOf } from "./controls.js";
import { byId, element, fillSelect, numberText, showEquations, showText } from "./elements.js";
import { current, results } from "./jobs.js";
import { Picture } from "./layers.js";
import { shareOf } from "./scales.js";
import { change, view } from "./view.js";

const MOST_ORBITS = 12;
const ranges = (axes) => axes.filter((axis) => axis.name).map(({ name, low, high, log }) => ({ name, low, high, log }));
const named = (axes, point) => Object.fromEntries(ranges(axes).map((axis, side) => [axis.name, point[side]]));
const setPoint = (axes, point) =>
  change({ values: { ...view.values, ...named(axes, point) }, orbits: undefined }, { first: "point" });
const alongX = () => view.axes[+(view.tab === "y")];

const map = new Chart(byId("map"), {
  onPick: (point) => setPoint(view.axes, point),
  onMove: (axes) => change({ axes: ranges(axes) }, { first: "map", gesture: "map" }),
});
const portrait = new Chart(byId("portrait"), {
  hint: "Click to start an orbit.",
  onPick(point) {
    const { axes, has_starts } = results.portrait.answer;
    if (has_starts)
      change({ orbits: [...(view.orbits ?? []), named(axes, point)].slice(-MOST_ORBITS) }, { first: "point" });
  },
  onMove(axes) {
    if (results.portrait.answer.has_starts) change({ plane: ranges(axes) }, { first: "point", gesture: "portrait" });
  },
});
const course = new Chart(byId("course"));
const diagram = new Chart(byId("diagram"), { onPick: (point) => setPoint([alongX()], point) });

// The last result, if these fields of its request are still as they are now.
function stillOf(job, fieldsFn) {
  const result = results[job.name];
  return result && JSON.stringify(fieldsFn(result.job.fields)) === JSON.stringify(fieldsFn(job.fields))
    ? result
    : undefined;
}

const ofModel = (fields) => fields.model;
const ofPlane = (fields) => [fields.model, fields.axes.map((axis) => [axis.name, axis.log])];

function pictureOf(result, opacity) {
  return result?.answer && (result.picture ??= new Picture(result.answer, opacity));
}

function showMap(jobs, titles) {
  const shown = stillOf(jobs.map, (fields) => [ofPlane(fields), fields.show]);
  const overlays = ["curves", "r0_line"].map(
    (name) => view[name] && stillOf(jobs[name], (fields) => [ofPlane(fields), fields.values]),
  );
  const cross = view.axes.map((axis) => valueOf(axis.name));
  const content = () => {
    const isInside = view.axes.every((axis, side) => Math.abs(shareOf(axis, cross[side]) - 0.5) <= 0.5);
    const chosen = { text: "The chosen point", symbol: "circle", fill: "#f0e442", x: [cross[0]], y: [cross[1]] };
    return {
      axes: view.axes.map((axis) => ({ ...axis, title: titles[axis.name] ?? axis.name })),
      picture: pictureOf(shown),
      lines: [...overlays.flatMap((own) => own?.answer?.lines ?? []), ...(isInside ? [chosen] : [])],
      cross,
    };
  };
  const notes = overlays.map((own) => own?.error ?? own?.answer?.note).filter(Boolean);
  const state = { error: current(jobs.map)?.error, note: notes.join(" "), stale: !current(jobs.map) };
  map.show([shown, ...overlays, JSON.stringify([view.axes, cross, titles[view.axes[0].name]])], content, state);
  byId("map").dataset.columns = current(jobs.map)?.answer ? shown.job.columns : 0;
}

const stateChoices = [0, 1].map((side) => {
  const select = element("select", { ariaLabel: `State on the portrait's ${"xy"[side]} axis` });
  select.onchange = () => {
    const names = results.portrait.answer.axes.map((axis) => axis.name);
    const states = names.includes(select.value) ? names.toReversed() : names.with(side, select.value);
    change({ states, plane: undefined, orbits: undefined }, { first: "point" });
  };
  return select;
});
byId("plane").append(stateChoices[1], " against ", stateChoices[0]);

function showPoint(jobs, titles) {
  const [shown, orbit] = [jobs.portrait, jobs.course].map((job) => stillOf(job, ofModel));
  const ofPoint = (fields) => [fields.model, fields.values, fields.states];
  const isFresh = Boolean(stillOf(jobs.portrait, ofPoint)),
    answer = shown?.answer;
  const [basins, orbits] = [jobs.basins, jobs.course].map((job) => isFresh && stillOf(job, ofPoint));
  const content = () =>
    answer && {
      axes: answer.axes.map((axis, side) => ({
        ...axis,
        ...view.plane?.[side],
        fixed: answer.has_starts && !axis.name,
      })),
      picture: pictureOf(basins, 0.35),
      lines: [...(orbits?.answer?.orbits ?? []), ...answer.lines],
    };
  const note =
    basins?.error ??
    (basins?.answer && answer?.free.length > 2
      ? "The other states start as the sliders say, and orbits are projected."
      : "");
  const sources = isFresh || !shown ? [shown, basins, orbits, view.plane] : (portrait.sources ?? []);
  portrait.show(sources, content, { error: current(jobs.portrait)?.error, note, stale: !isFresh });
  course.show([orbit], () => orbit?.answer, {
    error: current(jobs.course)?.error,
    note: orbit?.answer?.note,
    stale: !current(jobs.course),
  });

  const place = view.axes
    .map((axis) => `${titles[axis.name]} = ${numberText(valueOf(axis.name) ?? NaN, 10)}`)
    .join(", ");
  const [first = "", ...rest] = isFresh && answer ? answer.text : [];
  showText(byId("findings"), [`${place}\n${first}`]);
  showText(byId("details"), rest);
  byId("plane").hidden = !answer?.axes[1].name;
  const states = Object.fromEntries((answer?.free ?? []).map((name) => [name, entryOf(name).title]));
  stateChoices.forEach((select, side) => fillSelect(select, states, answer?.axes[side].name));
}

function showDiagram(jobs) {
  const shown = stillOf(jobs.diagram, (fields) => [ofPlane(fields), fields.tab]),
    found = current(jobs.diagram);
  const value = valueOf(alongX().name),
    slopes = current(jobs.sensitivities);
  diagram.show([shown, value], () => shown?.answer && { ...shown.answer, cross: [value] }, {
    error: found?.error,
    stale: !found,
  });
  showText(byId("thresholds"), found?.answer?.text ?? []);
  showText(byId("sensitivities"), slopes?.answer?.text ?? (slopes ? [slopes.error] : []));
}

let typeset;

export function showPanels(jobs, model, titles) {
  const tab = ["x", "y"].includes(view.tab) ? "diagram" : view.tab;
  for (const name of ["portrait", "diagram", "model"]) byId(`${name}-tab`).hidden = name !== tab;
  for (const button of byId("tabs").children) {
    const axis = view.axes["xy".indexOf(button.dataset.tab)];
    if (axis) button.textContent = `Along ${titles[axis.name] ?? axis.name}`;
    button.ariaPressed = String(button.dataset.tab === view.tab);
  }
  showMap(jobs, titles);
  if (tab === "portrait") showPoint(jobs, titles);
  if (tab === "diagram") showDiagram(jobs);
  if (typeset !== model) showEquations(byId("equations"), (typeset = model));
  byId("edit").hidden = !model.text;
}
