// The sliders, and the choice of the map's axes.

import { byId, element, fillSelect, numberInput, showNumber } from "./elements.js";
import { roundedAt, shareOf } from "./scales.js";
import { change, view } from "./view.js";

const MOST_SLIDERS = 60,
  STEPS = 400;
let model,
  followed = {}, // the latest values of the starts, as the server worked them out from their formulas
  sliders = [];

export const entryOf = (name) => model.entries.find((entry) => entry.name === name);
export const valueOf = (name) =>
  view.values[name] ?? (entryOf(name)?.formula ? followed[name] : undefined) ?? entryOf(name)?.value;
const axisOf = (name) => view.axes?.find((axis) => axis.name === name);

function sliderFor(entry) {
  let range = entry;
  const set = (value, step) => {
    const first = axisOf(entry.name) ? "point" : "map";
    change({ values: { ...view.values, [entry.name]: value } }, { first, step, gesture: entry.name });
  };
  const slider = element("input", { type: "range", min: 0, max: STEPS, ariaLabel: `Slider of ${entry.name}` });
  slider.oninput = () => set(roundedAt(range, slider.value / STEPS), "none");
  slider.onchange = () => set(valueOf(entry.name));
  const typed = numberInput(`Value of ${entry.name}`, (value) => set(value));
  const row = element(
    "div",
    { className: "value" },
    element("span", { title: entry.formula ? `${entry.name} = ${entry.formula}, until it is set` : entry.name }, entry.title),
    slider,
    typed,
  );
  let own = entry;
  const update = () => {
    const value = valueOf(entry.name),
      axis = axisOf(entry.name);
    // A typed value may lie beyond the slider's ends, which then move out.
    if (value < own.low || value > own.high)
      own = { low: Math.min(own.low, 2 * value), high: Math.max(own.high, 2 * value) };
    range = axis ?? own;
    slider.value = STEPS * shareOf(range, value) || 0;
    slider.ariaValueText = String(value);
    showNumber(typed, value);
    row.classList.toggle("on-axis", Boolean(axis));
  };
  return { entry, row, update };
}

function listSliders() {
  const sought = byId("filter").value.trim().toLowerCase();
  const found = model.entries.filter((entry) => `${entry.name} ${entry.title}`.toLowerCase().includes(sought));
  sliders = [false, true].flatMap((isStart) => {
    const own = found
      .filter((entry) => entry.is_start === isStart)
      .slice(0, MOST_SLIDERS)
      .map(sliderFor);
    byId(isStart ? "start" : "params").replaceChildren(...own.map((slider) => slider.row));
    return own;
  });
  byId("more").textContent =
    found.length > sliders.length ? `Find the other ${found.length - sliders.length} by name.` : "";
  sliders.forEach((slider) => slider.update());
}

function axisRow(side) {
  const letter = "xy"[side];
  const set = (fields) => {
    const axes = view.axes.with(side, { ...view.axes[side], ...fields }),
      { low, high, log } = axes[side];
    if (!(low < high)) return "The lower end must be below the upper one.";
    if (log && low <= 0) return "A logarithmic axis needs two positive ends.";
    change({ axes }, { first: "map" });
  };
  const name = element("select", { ariaLabel: `Axis ${letter}` });
  name.onchange = () => {
    const { low, high, is_start } = entryOf(name.value);
    const axes = axisOf(name.value)
      ? view.axes.toReversed()
      : view.axes.with(side, { name: name.value, low, high, log: false });
    // A regime holds for all starts, so it would not change along this axis.
    change({ axes, show: is_start && view.show === "regime" ? "outcome" : view.show }, { first: "map" });
  };
  const low = numberInput(`Lower end of ${letter}`, (value) => set({ low: value }));
  const high = numberInput(`Upper end of ${letter}`, (value) => set({ high: value }));
  const log = element("input", { type: "checkbox", ariaLabel: `Logarithmic ${letter}` });
  log.onchange = () => {
    const axis = view.axes[side];
    if (set({ log: log.checked, low: log.checked && axis.low <= 0 ? axis.high / 1000 : axis.low })) log.checked = false;
  };
  byId("axes").append(
    element("div", { className: "axis" }, letter, name, low, "to", high, element("label", {}, log, "log")),
  );
  return (titles) => {
    const axis = view.axes[side];
    fillSelect(name, titles, axis.name);
    showNumber(low, axis.low);
    showNumber(high, axis.high);
    log.checked = axis.log;
  };
}

const axisRows = [0, 1].map(axisRow);
byId("filter").oninput = listSliders;

export function showControls(described, start) {
  followed = start ?? (described === model ? followed : {});
  if (described !== model) {
    model = described;
    Object.assign(byId("filter"), { value: "", hidden: model.entries.length <= MOST_SLIDERS / 2 });
    listSliders();
  }
  sliders.forEach((slider) => slider.update());
  const titles = Object.fromEntries(
    model.entries.map((own) => [own.name, own.is_start ? `${own.title}(0)` : own.title]),
  );
  if (view.axes) axisRows.forEach((update) => update(titles));
  return titles;
}
