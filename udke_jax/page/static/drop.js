// Sends a picture that is chosen, or dropped or pasted anywhere on the page. `props.value` is the page's key.
let sending;

async function send(file) {
  if (!file) return;
  sending?.abort();
  const { signal } = (sending = new AbortController());
  while (!props.value) await new Promise((resolve) => setTimeout(resolve, 50));
  const query = new URLSearchParams({ name: file.name, size: file.size });
  element.classList.add("sending");
  try {
    const body = file.size > props.limit ? null : file;
    const response = await fetch(`upload/${props.value}?${query}`, { method: "PUT", body, signal });
    if (response.ok) trigger("upload");
    else trigger("clear", { error: await response.text() });
  } catch (error) {
    if (!signal.aborted) trigger("clear", { error: `${file.name}: the file could not be read or sent` });
  }
  if (!signal.aborted) element.classList.remove("sending");
}

element.addEventListener("change", ({ target }) => {
  send(target.files[0]);
  target.value = ""; // So that the same file can be chosen again.
});
document.addEventListener("paste", (event) => send(event.clipboardData.files[0]));
document.addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  element.classList.add("over");
});
document.addEventListener("dragleave", () => element.classList.remove("over"));
document.addEventListener("drop", (event) => {
  element.classList.remove("over");
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  send(event.dataTransfer.files[0]);
});
// Or dragging one of the page's own pictures would upload it.
document.addEventListener("dragstart", (event) => event.target.tagName === "IMG" && event.preventDefault());
// Not Gradio's `unload`, which holds a connection for each tab, while a browser allows only six to one server.
window.addEventListener("pagehide", () => props.value && fetch(`upload/${props.value}`, { method: "DELETE", keepalive: true }));
