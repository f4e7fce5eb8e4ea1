// A figure that can be panned, zoomed, read and clicked, with the pointer or the keys.

import { element, numberText } from "./elements.js";
import { INK, escaped, legendOf, traceOf } from "./layers.js";
import { ends, part, roundedAt, shareOf } from "./scales.js";

const MARGIN = { l: 58, r: 12, t: 16, b: 38 };
const OPTIONS = {
  displayModeBar: false,
  scrollZoom: true,
  doubleClick: false,
  showTips: false,
  showAxisRangeEntryBoxes: false,
};
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
const ZOOMS = { "+": 0.2, "=": 0.2, "-": -1 / 3 };
const STILL = 4; // pixels, within which a press is a click

function logarithmicTicks(axis) {
  const decades = Math.log10(axis.high / axis.low);
  return decades < 0.8 || decades > 3 ? {} : { dtick: "D2", tickformat: "~g" };
}

export class Chart {
  // Without `onMove` the axes are fixed, and the wheel scrolls the page.
  constructor(parent, { onPick, onMove, hint = "" } = {}) {
    Object.assign(this, { parent, onPick, onMove, hint, place: [0.5, 0.5] });
    this.plot = element("div", { className: "plot" });
    this.cursor = element("div", { className: "cursor", hidden: true });
    this.canvas = element(
      "div",
      { className: "canvas", tabIndex: 0, role: "application", ariaLabel: parent.ariaLabel },
      this.plot,
      this.cursor,
    );
    this.readout = element("p", { className: "readout", ariaLive: "polite" });
    this.legend = element("div", { className: "legend" });
    this.note = element("p", { className: "hint" });
    this.error = element("p", { className: "error", role: "alert" });
    parent.append(this.error, this.canvas, this.readout, this.legend, this.note);
    new ResizeObserver(() => this.draw()).observe(this.canvas);
    this.canvas.onpointermove = (event) => this.read(this.sharesOf(event));
    this.canvas.onpointerleave = this.canvas.onblur = () => this.read(undefined);
    this.canvas.onkeydown = (event) => this.press(event);
    this.canvas.addEventListener("pointerdown", (event) => this.hold(event), true);
  }

  // `sources` are what the content is made from: while they are the same, it is not drawn again.
  show(sources, contentFn, { error = "", note = "", stale = false }) {
    [this.error.textContent, this.note.textContent] = [error, note];
    for (const own of [this.canvas, this.legend]) own.classList.toggle("stale", stale);
    if (this.sources?.length === sources.length && sources.every((own, index) => own === this.sources[index])) return;
    [this.sources, this.content] = [sources, contentFn()];
    this.legend.replaceChildren(...legendOf(this.content?.picture, this.content?.lines ?? []));
    this.draw();
    this.read(this.isRead ? this.place : undefined);
  }

  draw() {
    // Plotly would put back the axes that it is moving.
    if (this.isHeld || this.isMoving || !this.canvas.clientWidth) return;
    this.plot.hidden = !this.content;
    if (!this.content) return;
    const { axes, picture, lines, marks = [], bands = [], cross = [] } = this.content;
    const side = (axis) => ({
      title: { text: escaped(axis.title), standoff: 4 },
      type: axis.log ? "log" : "linear",
      range: ends(axis),
      fixedrange: !this.onMove || axis.fixed,
      showticklabels: !axis.fixed,
      ticks: axis.fixed ? "" : "outside",
      ticklen: 3,
      showgrid: false,
      zeroline: false,
      showline: true,
      linecolor: INK,
      exponentformat: "power",
      automargin: false,
      minorloglabels: "complete",
      ...(axis.log && logarithmicTicks(axis)),
    });
    const upright = (x0, x1) => ({ x0, x1, yref: "paper", y0: 0, y1: 1 });
    const thin = { type: "line", line: { color: "#666", width: 0.8, dash: "dot" } };
    const shapes = [
      ...bands.map((band) => ({ ...upright(...band), type: "rect", fillcolor: "#0001", line: { width: 0 } })),
      ...marks.map((mark) => ({ ...upright(mark, mark), ...thin })),
      ...cross.slice(0, 1).map((x) => ({ ...upright(x, x), ...thin, line: { color: "#0008", width: 0.7 } })),
      ...cross
        .slice(1)
        .map((y) => ({ xref: "paper", x0: 0, x1: 1, y0: y, y1: y, ...thin, line: { color: "#0008", width: 0.7 } })),
    ];
    const annotations = marks.map((mark, index) => ({
      text: String(index + 1),
      xref: "paper",
      yref: "paper",
      x: shareOf(axes[0], mark),
      y: 1,
      xanchor: "center",
      yanchor: "bottom",
      showarrow: false,
      borderpad: 0,
    }));
    const layout = {
      width: this.canvas.clientWidth,
      height: this.canvas.clientHeight,
      margin: MARGIN,
      dragmode: this.onMove ? "pan" : false,
      font: { family: "system-ui, sans-serif", size: 11, color: INK },
      hovermode: false,
      showlegend: false,
      xaxis: side(axes[0]),
      yaxis: side(axes[1]),
      shapes,
      annotations,
    };
    // A new picture in the same frame takes Plotly a fraction of the time.
    const frame = JSON.stringify([layout, lines]),
      images = picture?.images ?? [],
      last = this.frame;
    this.frame = frame;
    if (frame === last) return void Plotly.relayout(this.plot, { images });
    Plotly.react(
      this.plot,
      lines.map(traceOf),
      { ...layout, images },
      { ...OPTIONS, scrollZoom: Boolean(this.onMove) },
    );
    if (last === undefined) {
      this.plot.on("plotly_relayouting", () => (this.isMoving = true));
      this.plot.on("plotly_relayout", (changes) => "images" in changes || this.moved());
    }
  }

  moved() {
    [this.isMoving, this.frame] = [false, ""];
    const axes = this.content.axes.map((axis, side) => {
      const [low, high] = this.plot.layout[side ? "yaxis" : "xaxis"].range.map((own) => (axis.log ? 10 ** own : own));
      return part({ ...axis, low, high }, 0, 1);
    });
    this.move(axes);
  }

  move(axes) {
    if (axes.every((axis) => axis.low < axis.high && axis.high - axis.low < Infinity)) this.onMove?.(axes);
    this.draw();
  }

  sharesOf(event) {
    const box = this.canvas.getBoundingClientRect();
    const shares = [
      (event.clientX - box.left - MARGIN.l) / (box.width - MARGIN.l - MARGIN.r),
      (box.bottom - MARGIN.b - event.clientY) / (box.height - MARGIN.b - MARGIN.t),
    ];
    return shares.every((own) => own >= 0 && own <= 1) ? shares : undefined;
  }

  pointAt(shares) {
    return this.content.axes.map((axis, side) => roundedAt(axis, shares[side]));
  }

  read(shares) {
    this.isRead = Boolean(shares && this.content);
    this.readout.classList.toggle("hint", !this.isRead);
    if (!this.isRead) {
      [this.readout.textContent, this.cursor.hidden] = [this.content ? this.hint : "", true];
      return;
    }
    const point = this.pointAt((this.place = shares));
    const values = this.content.axes.flatMap((axis, side) =>
      axis.fixed ? [] : `${axis.title} = ${numberText(point[side], 15)}`,
    );
    this.readout.textContent = [values.join(", "), ...(this.content.picture?.wordsAt(point) ?? [])].join(" · ");
    this.cursor.style.left = `calc(${MARGIN.l}px + ${shares[0]} * (100% - ${MARGIN.l + MARGIN.r}px))`;
    this.cursor.style.top = `calc(${MARGIN.t}px + ${1 - shares[1]} * (100% - ${MARGIN.t + MARGIN.b}px))`;
  }

  // Plotly reports clicks on traces only, and covers the page during a press.
  hold(down) {
    const shares = this.sharesOf(down),
      done = new AbortController();
    if (down.button || !this.content) return;
    this.isHeld = true;
    const release = (up) => {
      done.abort();
      const isClick =
        up.type === "pointerup" && Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) < STILL;
      // Plotly hears of the release after this.
      setTimeout(() => {
        const wasMoving = this.isMoving;
        this.isHeld = this.isMoving = false;
        if (isClick && shares && this.onPick) this.onPick(this.pointAt(shares));
        else if (!wasMoving) this.draw();
      });
    };
    for (const type of ["pointerup", "pointercancel"])
      addEventListener(type, release, { capture: true, signal: done.signal });
  }

  press(event) {
    if (!this.content || event.ctrlKey || event.metaKey || event.altKey) return;
    const arrow = ARROWS[event.key],
      zoom = ZOOMS[event.key],
      { axes } = this.content;
    if (arrow && event.shiftKey) this.move(axes.map((axis, side) => part(axis, arrow[side] / 5, 1 + arrow[side] / 5)));
    else if (arrow) this.place = this.place.map((own, side) => Math.min(Math.max(own + arrow[side] / 50, 0), 1));
    else if (zoom)
      this.move(
        axes.map((axis, side) => part(axis, 2 * zoom * this.place[side], 1 - 2 * zoom * (1 - this.place[side]))),
      );
    else if (event.key === "Enter" || event.key === " ") this.onPick?.(this.pointAt(this.place));
    else return;
    event.preventDefault();
    this.read(this.place);
    this.cursor.hidden = false;
  }
}
