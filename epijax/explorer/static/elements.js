// Builds the page's elements. Text only ever goes in as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Leaves a list alone if it has not changed, since it may be open.
export function fillSelect(select, titles, chosen) {
  const key = JSON.stringify(titles);
  if (select.dataset.titles !== key) {
    select.replaceChildren(...Object.entries(titles).map(([value, title]) => element("option", { value }, title)));
    select.dataset.titles = key;
  }
  select.value = chosen;
  return select;
}

export function numberText(value, digits = 4) {
  const rounded = Number(value.toPrecision(digits)),
    size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

// It takes a number or a fraction. `onNumber` may give a reason to refuse it.
export function numberInput(label, onNumber) {
  const input = element("input", { ariaLabel: label, autocomplete: "off" });
  input.oninput = () => (input.setCustomValidity(""), (input.dataset.typing = "yes"));
  input.onchange = () => {
    delete input.dataset.typing;
    const parts = input.value
      .replaceAll("−", "-")
      .split("/")
      .map((part) => (part.trim() ? Number(part) : NaN));
    const value = parts.length > 2 ? NaN : parts[0] / (parts[1] ?? 1);
    input.setCustomValidity(
      Number.isFinite(value) ? (onNumber(value) ?? "") : "Type a number, such as 0.3, 2e-5 or 1/70.",
    );
    input.reportValidity();
  };
  input.onblur = () => delete input.dataset.typing;
  return input;
}

export function showNumber(input, value) {
  if (input.dataset.typing || (input === document.activeElement && !input.validity.valid)) return;
  input.setCustomValidity("");
  input.value = numberText(value, 10);
}

// Paragraphs, and tables whose first row is the heading.
export function showText(parent, parts) {
  const row = (cells, index) => element("tr", {}, ...cells.map((cell) => element(index ? "td" : "th", {}, cell)));
  const part = (own) => (typeof own === "string" ? element("p", {}, own) : element("table", {}, ...own.map(row)));
  parent.replaceChildren(...parts.map(part));
}

// The lines are MathML that the server wrote from the expression tree, and never what the user typed.
export function showEquations(parent, model) {
  parent.replaceChildren(
    ...model.equations.map((line) => element("div", { className: "line", innerHTML: line.join(" ") })),
    ...model.notes.map((note) => element("p", {}, note)),
  );
}
