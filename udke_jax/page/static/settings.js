// The form. It shows only the controls that act, and gives their values as a query string named as the command's flags.
const $ = (id) => document.getElementById(id);
const form = $("form");
const ABOUT = { enlarge: "Removes a slight blur as it enlarges", deblur: "Removes camera shake, at the same size" };
const WIDTHS = { gaussian: "Sigma, in output pixels", disk: "Radius, in output pixels" };
let offer;
let merging = false; // Several pictures were given, so there is no other task.

const modelsFor = (task) => offer.models.filter(([, scale]) => (scale === 1) === (task === "deblur"));
const field = (id) => $(id).closest(".field");

function fill(select, values, wanted) {
  const choice = wanted ?? select.value;
  if (String(values) !== String([...select.options].map((option) => option.value))) {
    select.replaceChildren(...values.map((value) => new Option(value || "estimated", value)));
  }
  select.value = values.includes(choice) ? choice : values[0];
}

function arrange(model, kernel) {
  const task = form.elements.task.value;
  const kernels = offer.kernels.map((name) => name.split(":")[0]);
  fill($("model"), modelsFor(task).map(([name]) => name), model);
  fill($("kernel"), ["", ...kernels.filter((name) => task === "enlarge" || name in WIDTHS)], kernel);
  $("tasks").hidden = field("kernel").hidden = merging;
  field("scale").hidden = task === "deblur" && !merging;
  for (const input of field("scale").querySelectorAll("input")) {
    input.max = merging ? 4 : offer.largestScale;
    input.step = merging ? 1 : input.type === "range" ? 0.5 : "any";
  }
  field("model").hidden = $("model").length < 2 || merging;
  field("width").hidden = !($("kernel").value in WIDTHS) || merging;
  $("width").labels[0].textContent = WIDTHS[$("kernel").value] ?? "Width";
  $("about-task").textContent = ABOUT[task];
  for (const slider of form.querySelectorAll("[type=range]")) slider.value = slider.previousElementSibling.value;
}

function takeScaleOfModel() {
  const [, scale] = offer.models.find(([name]) => name === $("model").value);
  if (scale > 1) $("scale").value = scale;
  arrange();
}

// `changed` is called whenever a setting has come to rest.
export function begin(offered, changed) {
  offer = offered;
  for (const radio of form.elements.task) radio.parentElement.hidden = !modelsFor(radio.value).length;
  form.elements.task.value = modelsFor("enlarge").length ? "enlarge" : "deblur";
  arrange();
  takeScaleOfModel();
  form.addEventListener("input", ({ target }) => {
    if (target.type === "range") target.previousElementSibling.value = target.value;
  });
  form.addEventListener("change", ({ target }) => {
    arrange();
    if (target.name === "model" || target.name === "task") takeScaleOfModel();
    changed();
  });
  form.addEventListener("submit", (event) => event.preventDefault());
}

// Merging takes the shipped models.
export const offers = (task) => (task === "merge" ? offer.models.some(([, scale]) => !scale) : modelsFor(task).length > 0);

export function takeFrames(count) {
  if (merging === count > 1) return;
  merging = count > 1;
  $("scale").value = merging ? 1 : $("scale").defaultValue;
  arrange();
}

export function askForMissingValue(asked) {
  field("nodata").hidden = !asked;
}

// What is wrong with the values, if anything.
export function problem() {
  const input = [...form.querySelectorAll(".field:not([hidden]) [name]")].find((input) => !input.validity.valid);
  return input && `${input.labels[0].textContent}: ${input.validationMessage}`;
}

export function read() {
  const values = new URLSearchParams({ model: $("model").value });
  for (const name of ["scale", "strength", "noise", "nodata", "kernel"]) {
    if (!field(name).hidden && $(name).value) values.set(name, $(name).value);
  }
  if (!field("width").hidden) values.set("kernel", `${$("kernel").value}:${$("width").value}`);
  return String(values);
}

export function write(query) {
  const values = new URLSearchParams(query);
  const model = values.get("model");
  const [kernel, width] = (values.get("kernel") ?? "").split(":");
  form.elements.task.value = modelsFor("deblur").some(([name]) => name === model) ? "deblur" : "enlarge";
  for (const name of ["scale", "strength", "noise", "nodata"]) $(name).value = values.get(name) ?? $(name).defaultValue;
  $("width").value = width ?? $("width").defaultValue;
  arrange(model, kernel);
}
