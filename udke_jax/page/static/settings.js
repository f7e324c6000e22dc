// Reports a setting once it has come to rest, whether by mouse or by keys. Gradio's own events miss one or the other.
let edited, timer;

function report() {
  if (!edited) return;
  edited = false;
  clearTimeout(timer);
  timer = setTimeout(() => trigger("submit"), 250);
}

document.addEventListener("input", ({ target }) => (edited ||= Boolean(target.closest("#settings"))), true);
document.addEventListener("change", report, true);
document.addEventListener("keydown", ({ key }) => key === "Enter" && report(), true);
// That button takes the settings as they are, and a report after it would end its run.
document.addEventListener("click", ({ target }) => target.closest("#whole") && clearTimeout(timer), true);
