// The dialog in which a model is pasted. It is read as it is typed.

import { byId, showEquations } from "./elements.js";
import { ask } from "./requests.js";
import { fresh, replace } from "./view.js";

const PAUSE = 300; // ms after the last key
const fields = Object.fromEntries(["text", "params", "start", "infected"].map((key) => [key, byId(`pasted-${key}`)]));
const typed = () => Object.fromEntries(Object.entries(fields).map(([key, field]) => [key, field.value]));
let timer, control, missing;

async function read() {
  const { signal } = (control = new AbortController());
  const { answer, error } = fields.text.value.trim() ? await ask("model", { model: typed() }, signal) : {};
  if (signal.aborted) return;
  missing = answer?.missing;
  const mistake = error ?? answer?.why ?? "",
    line = /^Line (\d+)/.exec(mistake)?.[1];
  byId("mistake").textContent = mistake;
  byId("list-missing").hidden = !missing;
  byId("use").disabled = !answer?.entries;
  fields.text.classList.toggle("marked", Boolean(line));
  fields.text.style.setProperty("--line", line ?? 0);
  showEquations(byId("preview"), { equations: [], notes: [], ...answer });
}

function edited() {
  control?.abort();
  clearTimeout(timer);
  timer = setTimeout(read, PAUSE);
  byId("use").disabled = true;
}

// Without a model, it opens with what was typed last.
export function openEditor(model) {
  if (model) for (const [key, field] of Object.entries(fields)) field.value = model[key] ?? "";
  byId("editor").showModal();
  edited();
}

for (const field of Object.values(fields)) field.oninput = edited;
byId("cancel").onclick = () => byId("editor").close();
byId("use").onclick = () => {
  byId("editor").close();
  replace(fresh(typed()));
};
byId("list-missing").onclick = () => {
  for (const [key, names] of Object.entries(missing)) {
    const lines = fields[key].value.split("\n").filter((line) => line.trim() && !line.trim().endsWith("="));
    fields[key].value = [...lines, ...names.map((name) => `${name} = `)].join("\n");
  }
  fields[missing.params.length ? "params" : "start"].focus();
};
