// Which requests a view needs, and in what order. Each holds only the fields that its answer depends on.

import { current } from "./jobs.js";

export const FULL = 144; // columns
const COARSE = 16,
  FINEST = 432;
let paces = {};

const without = (values, axes) =>
  Object.fromEntries(
    Object.entries(values)
      .filter(([name]) => !axes.some((axis) => axis.name === name))
      .sort(),
  );

export function jobsOf(view) {
  const { model, values, axes = [], show, tab, plane, states, orbits } = view;
  const map = { model, values: without(values, axes), axes };
  const point = { model, values: without(values, []), plane, states };
  const line = { model, values: without(values, axes.slice(+(tab === "y")).slice(0, 1)), axes, tab };
  const fields = {
    model: { model },
    axes: { model, values },
    start: { model, values },
    map: { ...map, show },
    curves: map,
    r0_line: map,
    portrait: point,
    basins: point,
    course: { ...point, orbits },
    diagram: line,
    sensitivities: line,
  };
  return Object.fromEntries(Object.entries(fields).map(([name, own]) => [name, { name, fields: own }]));
}

const paceKey = (job, columns) => `${job.name} ${job.fields.show} ${columns}`;

export function notePace({ job, seconds }) {
  if (job.name === "model") paces = {};
  if (job.columns) paces[paceKey(job, job.columns)] = seconds;
}

// A slow model gets more steps on the way to the full map, and none beyond it.
function levelsOf(job) {
  const coarse = paces[paceKey(job, COARSE)],
    full = paces[paceKey(job, FULL)];
  const at = (columns) => ({ ...job, columns });
  const [first, ...rest] = [coarse > 0.4 && 8, COARSE, !(full < 1.5) && FULL / 3, FULL].filter(Boolean).map(at);
  return { first: { ...first, coarse: true }, rest, finest: full < 3 ? [at(FINEST)] : [], isSlow: !(full < 1.5) };
}

export function wanted(view, first) {
  const jobs = jobsOf(view);
  if (!current(jobs.model)?.answer?.entries) return [jobs.model];
  if (!view.axes) return [jobs.axes];
  const map = levelsOf(jobs.map),
    overlays = ["r0_line", "curves"].filter((name) => view[name]).map((name) => jobs[name]);
  let point = [],
    later = [];
  if (view.tab === "portrait") {
    const portrait = current(jobs.portrait)?.answer,
      basins = levelsOf(jobs.basins);
    point = portrait ? [jobs.portrait, jobs.course] : [jobs.portrait];
    if (portrait?.has_starts) later = [...(basins.isSlow ? [basins.first] : []), ...basins.rest];
  } else if (view.tab !== "model") {
    point = current(jobs.diagram)?.answer ? [jobs.diagram, jobs.sensitivities] : [jobs.diagram];
  }
  const head = first === "map" && !map.isSlow ? [...map.rest, ...point] : [...point, ...map.rest];
  const shown = [...head, ...later].sort((a, b) => (map.isSlow && a.columns && b.columns ? a.columns - b.columns : 0));
  const start = current(jobs.model).answer.entries.some((entry) => entry.formula) ? [jobs.start] : [];
  return [...start, map.first, ...shown, ...overlays, ...map.finest];
}
