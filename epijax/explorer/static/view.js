// The view: all that the user has chosen. The address holds it.

const SAME_GESTURE = 700; // ms, within which a repeated change makes no new step in the history
let opening,
  listener,
  last = {};

export let view;

export const fresh = (model) => ({
  model,
  values: model === opening.model ? opening.values : {},
  show: "regime",
  tab: "portrait",
});

const isTable = (value) => value?.constructor === Object;
const isAxis = (axis) => typeof axis?.name === "string" && [axis.low, axis.high].every(Number.isFinite);

// An address can be cut short or edited. What makes no sense in it is left out.
function read() {
  let given;
  try {
    given = JSON.parse(decodeURIComponent(location.hash.slice(1)));
  } catch {}
  if (!isTable(given)) given = {};
  const lists = { axes: isAxis, plane: isAxis, orbits: isTable, states: (name) => typeof name === "string" };
  for (const [key, check] of Object.entries(lists)) {
    if (!(Array.isArray(given[key]) && given[key].every(check))) delete given[key];
  }
  if (given.axes?.length !== 2) delete given.axes;
  if (!(isTable(given.values) && Object.values(given.values).every(Number.isFinite))) delete given.values;
  if (!["portrait", "x", "y", "model"].includes(given.tab)) delete given.tab;
  view = { ...fresh(given.model ?? opening.model), ...given };
  last = {};
  listener("map");
}

export function open(given, onChange) {
  [opening, listener] = [given, onChange];
  addEventListener("popstate", read);
  read();
}

// `first` names the panel that is computed first. `step` is "new", "none" while a slider is held, or "same".
export function change(fields, { first, step = "new", gesture } = {}) {
  view = { ...view, ...fields };
  const address = `#${encodeURIComponent(JSON.stringify(view))}`;
  if (step !== "none" && address !== location.hash) {
    const repeated = gesture && gesture === last.gesture && performance.now() - last.time < SAME_GESTURE;
    history[step === "same" || repeated ? "replaceState" : "pushState"](null, "", address);
    last = { gesture, time: performance.now() };
  }
  listener(first);
}

export function replace(whole) {
  view = whole;
  change({}, { first: "map" });
}
