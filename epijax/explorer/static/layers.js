// What the server drew, as Plotly's traces and images, and as a legend.

import { element, numberText } from "./elements.js";
import { unpacked } from "./requests.js";
import { ends, shareOf, valueAt } from "./scales.js";

export const INK = "#1a1a1a";

// Plotly reads some HTML in its texts.
export const escaped = (text) => text.replace(/[&<>]/g, (letter) => `&#${letter.charCodeAt(0)};`);

export function traceOf(line) {
  const [x, y] = [line.x, line.y].map((own) => (typeof own === "string" ? unpacked(own, Float64Array) : own));
  if (line.symbol) {
    const marker = { symbol: line.symbol, size: 10, color: line.fill, line: { color: INK, width: 1.2 } };
    return { x, y, mode: "markers", marker, cliponaxis: false };
  }
  const dash = line.dashes.length ? line.dashes.map((own) => `${own}px`).join(",") : "solid";
  return { x, y, mode: "lines", line: { color: line.colour, width: line.width, dash, simplify: false } };
}

// A map's image, with the axes that it was computed on. Their ends are the middles of the outer cells.
export class Picture {
  constructor(answer, opacity = 1) {
    Object.assign(this, { answer, axes: answer.axes, opacity, codes: unpacked(answer.codes, Int16Array) });
    this.numbers = Object.entries(answer.numbers).map(([name, own]) => [name, unpacked(own, Float64Array)]);
  }

  edge(side, index) {
    return this.axes[side] ? valueAt(this.axes[side], (index - 0.5) / (this.answer.shape[side] - 1)) : index - 0.5;
  }

  get images() {
    const [[x, right], [bottom, y]] = [0, 1].map((side) =>
      ends({ ...this.axes[side], low: this.edge(side, 0), high: this.edge(side, this.answer.shape[side]) }),
    );
    const both = { xref: "x", yref: "y", x, sizex: right - x, sizey: y - bottom, sizing: "stretch", layer: "below" };
    const images = [{ source: this.answer.image, y }];
    // Plotly takes two images with the same x and y for one, so this one hangs from another corner.
    if (this.answer.hatched) images.push({ source: this.hatching, y: bottom, yanchor: "bottom" });
    return images.map((own) => ({ ...own, ...both, opacity: this.opacity }));
  }

  // An image with a rectangle for each run of hatched cells in a row.
  get hatching() {
    const marked = unpacked(this.answer.hatched, Uint8Array),
      [columns, rows] = this.answer.shape;
    let path = "";
    for (let row = 0; row < rows; row++) {
      const cells = marked.subarray(row * columns, (row + 1) * columns);
      for (let from = cells.indexOf(1), to; from >= 0; from = cells.indexOf(1, to)) {
        to = cells.indexOf(0, from) < 0 ? columns : cells.indexOf(0, from);
        path += `M${from} ${rows - row}H${to}v-1H${from}z`;
      }
    }
    const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${columns} ${rows}" preserveAspectRatio="none">
      <pattern id="p" patternUnits="userSpaceOnUse" width="4" height="4" patternTransform="rotate(45) scale(${columns / 640})">
      <path d="M0 2h4" stroke="#fff"/></pattern><path d="${path}" fill="url(#p)"/></svg>`;
    return `data:image/svg+xml;base64,${btoa(svg)}`;
  }

  wordsAt(point) {
    const [column, row] = this.answer.shape.map((count, side) => {
      const index = this.axes[side] ? Math.round(shareOf(this.axes[side], point[side]) * (count - 1)) : 0;
      return index >= 0 && index < count ? index : NaN;
    });
    const cell = row * this.answer.shape[0] + column;
    if (Number.isNaN(cell)) return [];
    const known = this.numbers.filter(([, values]) => Number.isFinite(values[cell]));
    return [
      this.answer.words[this.codes[cell]],
      ...known.map(([name, values]) => `${name}: ${numberText(values[cell])}`),
    ];
  }
}

const OUTLINES = {
  circle: "M7 6a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
  square: "M7 2h8v8H7z",
  "triangle-up": "M11 1l5 9H6z",
  diamond: "M11 1l5 5-5 5-5-5z",
  cross: "M9.5 1h3v3.5H16v3h-3.5V11h-3V7.5H6v-3h3.5z",
  x: "M8 1l3 3 3-3 2 2-3 3 3 3-2 2-3-3-3 3-2-2 3-3-3-3z",
};

function swatch(...paths) {
  const drawn = (tag, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const svg = drawn("svg", { width: 22, height: 12 });
  svg.append(...paths.map((own) => drawn("path", own)));
  return svg;
}

export function legendOf(picture, lines) {
  const entry = (...children) => element("span", {}, ...children),
    { legend = [], scale } = picture?.answer ?? {};
  const entries = legend.map(({ colour, text, hatched }) => {
    const patch = { d: "M1 1h20v10H1z", fill: colour, "fill-opacity": picture.opacity, stroke: "#888" };
    return entry(
      swatch(patch, ...(hatched ? [{ d: "M1 1l10 10M6 1l10 10M11 1l10 10M16 1l5 5M1 6l5 5", stroke: "#fff" }] : [])),
      text,
    );
  });
  if (scale) {
    const bar = element("span", { className: "scale" }),
      [low, high] = scale.ends.map((own) => numberText(own, 3));
    bar.style.background = `linear-gradient(to right, ${scale.colours})`;
    entries.unshift(entry(`${scale.text}: ${low}`, bar, high));
  }
  for (const line of new Map(lines.filter((own) => own.text).map((own) => [own.text, own])).values()) {
    const look = line.symbol
      ? { d: OUTLINES[line.symbol], fill: line.fill, stroke: INK }
      : { d: "M0 6h22", stroke: line.colour, "stroke-width": line.width, "stroke-dasharray": line.dashes.join(" ") };
    entries.push(entry(swatch(look), line.text));
  }
  return entries;
}
