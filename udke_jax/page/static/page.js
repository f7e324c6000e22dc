// A picture's job lives on the server, under the key in this page's address. The page asks for its state with short
// requests, and repeats any that fails. Whatever comes from a file or a visitor is set as text, never as HTML.
import * as settings from "./settings.js";
import * as viewer from "./viewer.js";

const $ = (id) => document.getElementById(id);
const STEPS = {
  uploading: "Uploading…",
  waiting: "Waiting for an earlier job to end…",
  starting: "Starting…",
  reading: "Reading the file…",
  estimating: "Estimating the noise and the blur…",
  restoring: "Restoring",
};
let offer; // The server's models and limits.
let job; // Its key, its last state, and any order that the server has yet to answer.
let complaint; // An error of the page's own, which stays until the visitor acts again.
let timer; // Of a change that has yet to come to rest.

// Talking to the server.

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// The answer, or nothing if the link is down.
async function ask(address, options) {
  let answer;
  try {
    const response = await fetch(address, { signal: AbortSignal.timeout(10_000), ...options });
    if (response.ok) answer = await response.json();
    else if (![502, 503, 504].includes(response.status)) answer = { refusal: await response.text() };
  } catch {
    if (options?.signal?.aborted) return;
  }
  $("offline").hidden = Boolean(answer);
  return answer;
}

// One request at a time, so that orders arrive in their order.
async function follow(own) {
  while (job === own) {
    const order = own.order;
    const state = await (order ? ask(`${own.address}/${order}`, { method: "POST" }) : ask(own.address));
    if (job !== own || own.order !== order) continue;
    if (state?.refusal) return forget(state.refusal);
    if (state?.error && !state.photo) return forget(named(state)); // Nothing can be done with this file.
    if (state) {
      own.order = undefined;
      settings.takeFrames(state.frames);
      if (!own.state && state.settings) settings.write(state.settings);
      own.state = state;
      if (state.step) render();
      else start();
      if (own.order) continue;
    }
    const woken = new Promise((resolve) => (own.wake = resolve));
    await Promise.race([woken, sleep(!state ? 1000 : state.step in STEPS ? 300 : 3000)]);
  }
}

function tell(order) {
  job.order = order;
  job.wake?.();
}

function start(whole = false) {
  clearTimeout(timer);
  timer = undefined;
  complaint = settings.problem();
  if (job?.state && job.state.step !== "uploading") {
    const query = new URLSearchParams({ settings: settings.read(), region: job.region ?? job.state.region ?? "" });
    if (whole || job.state.photo?.large === false) query.set("whole", "");
    job.invalid = Boolean(complaint);
    if (!complaint) tell(`run?${query}`);
    else if (job.state.step) tell("cancel");
  }
  render();
}

function startSoon() {
  clearTimeout(timer);
  timer = setTimeout(start, 250);
}

function open(key) {
  job = key ? { address: `jobs/${encodeURIComponent(key)}`, upload: new AbortController() } : undefined;
  history.replaceState(null, "", key ? `#${key}` : location.pathname);
  viewer.fit();
  return job;
}

function forget(message) {
  if (job) {
    job.upload.abort();
    fetch(job.address, { method: "DELETE" }).catch(() => {}); // If this is lost, the job ends unused.
  }
  open();
  complaint = message;
  render();
}

async function send(files) {
  if (!files.length) return;
  files = [...files].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  const most = settings.offers("merge") ? offer.mostFrames : 1;
  const what = files.length > 1 ? "The files together are" : `${files[0].name}: the file is`;
  if (files.length > most) {
    complaint = `${files.length} files were given, but this page takes ${most > 1 ? `up to ${most}` : "one"} at a time.`;
    return render();
  }
  if (files.reduce((bytes, file) => bytes + file.size, 0) > offer.megabytes * 1e6) {
    complaint = `${what} past this server's limit of ${offer.megabytes} MB.`;
    return render();
  }
  forget();
  $("nodata").value = "";
  const key = [...crypto.getRandomValues(new Uint8Array(16))].map((byte) => byte.toString(16).padStart(2, "0"));
  const own = open(key.join(""));
  own.state = { step: "uploading", name: files[0].name, frames: files.length, results: {} };
  render();
  for (let index = 0; job === own; ) {
    const file = files[index];
    const address = `${own.address}${index ? `/frames/${index}` : ""}?${new URLSearchParams({ name: file.name })}`;
    const readable = await file.slice(0, 1).arrayBuffer().then(() => true, () => false);
    const state = readable
      ? await ask(address, { method: "PUT", body: file, signal: own.upload.signal })
      : { refusal: `${file.name}: the file could not be read.` };
    if (job !== own) return;
    if (!state) await sleep(1000);
    else if (state.refusal) return forget(state.refusal);
    else if (++index === files.length) return follow(own);
  }
}

// Showing the state.

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Only if they differ, or a screen reader would say them again.
function put(id, ...children) {
  const text = children.map((child) => child.textContent ?? child).join("");
  if ($(id).textContent !== text) $(id).replaceChildren(...children);
}

// An image that the link cut short is asked for again.
function load(id, path) {
  const image = $(id);
  const address = `${job.address}/${path}`;
  if (image.getAttribute("src") !== address || (image.complete && !image.naturalWidth)) image.src = address;
}

const named = ({ name, error }) => (error.startsWith(`${name}:`) ? error : `${name}: ${error}`);
const regionOf = ({ region, photo }) => job.region ?? (region ? region.split(",").map(Number) : photo.region);

// Timed from the first tile, which leaves out the compilation.
function timeLeft({ step, done }) {
  if (step !== "restoring" || done < job.first?.done) job.first = undefined;
  if (step !== "restoring" || done > 0.999) return "";
  job.first ??= { done, time: performance.now() };
  const seconds = (((performance.now() - job.first.time) / 1000) * (1 - done)) / (done - job.first.done);
  const left = seconds > 90 ? `${Math.round(seconds / 60)} min` : `${Math.max(Math.round(seconds), 1)} s`;
  return `: ${Math.round(100 * done)}%${done > job.first.done ? `, about ${left} left` : ""}`;
}

function status(state, shown) {
  const { step, photo } = state;
  if (step === "restoring" && state.done > 0.999) return ["Writing the result…"];
  if (step === "restoring") return [`Restoring the ${photo.large && !state.whole ? "region" : "picture"}`];
  if (step in STEPS) return [STEPS[step]];
  if (!state.name) return ["Drop a picture to compare before and after."];
  if (step === "cancelled" && !job.invalid) return ["Cancelled."];
  if (!shown) return [element("b", state.name)];
  let what = `${photo.width} × ${photo.height}`;
  if (shown.region) what += ", preview of the region";
  else if (shown.scale !== 1) what += ` to ${shown.width} × ${shown.height}`;
  return [element("b", state.name), `: ${what}${shown.cropped ? ", of which the region is shown" : ""}`];
}

function render() {
  const focused = document.activeElement;
  const state = job?.state ?? { results: {} };
  const { photo, results } = state;
  const running = state.step in STEPS;
  // Only results of these very settings are offered. During a run the last one stays, to compare the next with.
  const current = (result) => (result?.settings === state.settings && !job?.invalid ? result : undefined);
  const whole = current(results.whole);
  const preview = String(results.preview?.region) === String(photo && regionOf(state)) && current(results.preview);
  let shown = (state.whole || !photo?.large ? whole : undefined) ?? (preview || undefined);
  if (running || timer || job?.order) shown ??= job?.shown ?? results.preview ?? results.whole;
  if (job) job.shown = shown;

  put("status", ...status(state, shown));
  put("share", job ? timeLeft(state) : "");
  $("stage").dataset.step = job?.order ? "asking" : (state.step ?? "");
  $("progress").hidden = $("cancel").hidden = !running;
  if (state.done) $("progress").value = state.done;
  else $("progress").removeAttribute("value");
  const error = complaint ?? (state.error && named(state));
  put("error", error ?? "");
  $("error").hidden = !error;

  const complete = whole && (shown === whole || (whole.cropped && shown));
  $("restore").hidden = running || !state.step || job.invalid || Boolean(complete);
  $("restore").className = whole ? "" : "primary";
  put("restore", !(photo?.large && shown) ? "Start again" : `${whole ? "Show" : "Restore"} the whole picture`);
  $("download").hidden = running || !whole;
  if (whole) {
    Object.assign($("download"), { href: `${job.address}/${whole.folder}/result`, download: whole.name });
    put("download", `Download ${whole.name}`);
  }
  // So that a stray click does not end a long run.
  $("settings").disabled = $("map").disabled = Boolean(running && state.whole && photo?.large);
  settings.takeFrames(state.frames);
  settings.askForMissingValue(photo?.measurements);

  $("picker").hidden = !photo?.large;
  if (photo?.large) {
    load("overview", `${photo.folder}/overview.png`);
    regionOf(state).forEach((pixels, index) => {
      const share = pixels / (index % 2 ? photo.height : photo.width);
      $("box").style[["left", "top", "width", "height"][index]] = `${100 * share}%`;
    });
  }
  renderResult(shown);
  if (focused.hidden || focused.disabled) {
    ["cancel", "download", "restore", "status"].map($).find((next) => !next.hidden).focus();
  }
}

function renderResult(shown) {
  $("empty").hidden = Boolean(shown);
  $("viewer").hidden = $("level").hidden = $("same").hidden = !shown;
  $("blur").hidden = !shown?.kernel;
  const notes = shown?.notes ?? [];
  put(
    "notes",
    ...(shown?.outcome ?? []).map((text) => element("p", text, "outcome")),
    ...notes.map((note) => element("p", `Warning: ${note}`, "warning")),
  );
  if (!shown) return;
  load("before", `${shown.folder}/before.png`);
  load("after", `${shown.folder}/after.png`);
  load("kernel-picture", `${shown.folder}/kernel.png`);
  put("left", shown.scale === 1 ? "Original" : "Bicubic");
  const given = new URLSearchParams(shown.settings).has("kernel");
  put("kernel-facts", `${shown.kernel} × ${shown.kernel}, ${given ? "as named" : "estimated"}`);
  put("noise-level", shown.noise.toFixed(2));
  put("noise-facts", `grey levels, ${shown.noise_estimated ? "estimated" : "as set"}`);
  // A box for each word, so that no line ends in a flag's dash.
  put("command", ...shown.command.flatMap((word) => [" ", element("span", word)]).slice(1));
}

// The visitor's actions.

function moveRegion(left, top) {
  const { width, height, grid, region } = job.state.photo;
  const [, , w, h] = region;
  const place = (start, room) => Math.min(Math.max(Math.round(start / grid) * grid, 0), room);
  job.region = [place(left, width - w), place(top, height - h), w, h];
  startSoon();
  render();
}

$("map").addEventListener("click", (event) => {
  if (!event.detail) return; // A key, which points nowhere.
  const { left, top, width, height } = $("map").getBoundingClientRect();
  const { photo } = job.state;
  const x = ((event.clientX - left) / width) * photo.width;
  const y = ((event.clientY - top) / height) * photo.height;
  moveRegion(x - photo.region[2] / 2, y - photo.region[3] / 2);
});
$("map").addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (!step) return;
  event.preventDefault();
  const [x, y, w, h] = regionOf(job.state);
  moveRegion(x + step[0] * w, y + step[1] * h);
});

// These two take each other's place, so the second half of a double click is ignored.
$("restore").addEventListener("click", ({ detail }) => detail < 2 && start(Boolean(job.shown)));
$("cancel").addEventListener("click", ({ detail }) => {
  if (detail > 1) return;
  clearTimeout(timer);
  timer = undefined;
  if (job.state.step === "uploading") forget();
  else tell("cancel");
});

// A browser does not say why a download failed, so the server is asked first.
$("download").addEventListener("click", async (event) => {
  event.preventDefault();
  const own = job;
  const { href, download } = $("download");
  const state = await ask(own.address);
  if (job !== own || !state) return;
  if (state.refusal) forget(state.refusal);
  else Object.assign(document.createElement("a"), { href, download }).click();
});

while (!(offer = await ask("offer"))) await sleep(1000);
put("formats", `${offer.formats}, up to ${offer.megabytes} MB`);
settings.begin(offer, startSoon);
$("several").hidden = !settings.offers("merge");

$("file").addEventListener("change", ({ target }) => {
  send([...target.files]);
  target.value = ""; // So that the same file can be chosen again.
});
document.addEventListener("paste", (event) => send(event.clipboardData.files));
document.addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  $("drop").classList.add("over");
});
document.addEventListener("dragleave", () => $("drop").classList.remove("over"));
document.addEventListener("drop", (event) => {
  $("drop").classList.remove("over");
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  send(event.dataTransfer.files);
});
// Or dragging one of the page's own pictures would upload it.
document.addEventListener("dragstart", (event) => event.target.tagName === "IMG" && event.preventDefault());

const leave = () => job && navigator.sendBeacon(`${job.address}/close`);
function arrive() {
  complaint = undefined;
  if (open(location.hash.slice(1))) follow(job);
  render();
}
window.addEventListener("pagehide", leave);
window.addEventListener("hashchange", () => {
  leave();
  arrive();
});
arrive();
if ($("file").files.length) $("file").dispatchEvent(new Event("change")); // Chosen before the server had answered.
