// Before and after, with a divider and zoom. A zoomed picture lies in a box that scrolls, so the browser moves it by
// touch and by key, and scrolls the page once the picture is at its edge.
const $ = (id) => document.getElementById(id);
const view = $("window");
let zoom = 1;

function divide() {
  const share = $("divider").value / 100;
  $("frame").style.setProperty("--divider", share);
  $("after").style.clipPath = `inset(0 0 0 ${view.scrollLeft + share * view.clientWidth}px)`;
}

// The point of the screen at x and y stays where it is.
function zoomTo(wanted, x, y) {
  const { left, top, width, height } = view.getBoundingClientRect();
  const across = x === undefined ? width / 2 : x - left;
  const down = y === undefined ? height / 2 : y - top;
  const pixel = width / $("after").naturalWidth || 1; // Screen pixels for one of the picture's.
  const next = Math.min(Math.max(wanted, 1), Math.max(8, 16 / pixel));
  const scroll = [((view.scrollLeft + across) * next) / zoom - across, ((view.scrollTop + down) * next) / zoom - down];
  zoom = next;
  $("frame").style.setProperty("--zoom", zoom);
  view.classList.toggle("zoomed", zoom > 1);
  view.classList.toggle("pixels", zoom > 1 && zoom * pixel > 4);
  view.scrollTo(...scroll);
  divide();
}

export const fit = () => zoomTo(1);

$("after").addEventListener("load", ({ target }) => {
  $("frame").style.setProperty("--ratio", target.naturalWidth / target.naturalHeight);
});
$("divider").addEventListener("input", divide);
view.addEventListener("scroll", divide);
new ResizeObserver(divide).observe(view);

$("in").onclick = () => zoomTo(zoom * 1.5);
$("out").onclick = () => zoomTo(zoom / 1.5);
$("fit").onclick = fit;
$("full").hidden = !document.fullscreenEnabled;
$("full").onclick = () => (document.fullscreenElement ? document.exitFullscreen() : $("viewer").requestFullscreen());
$("viewer").addEventListener("keydown", ({ key, ctrlKey, metaKey }) => {
  if (!ctrlKey && !metaKey) $({ "+": "in", "=": "in", "-": "out", 0: "fit" }[key])?.click();
});

view.addEventListener("wheel", (event) => {
  if (!event.deltaY || (zoom === 1 && event.deltaY > 0 && !event.ctrlKey)) return; // The page scrolls.
  event.preventDefault();
  const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
  zoomTo(zoom * Math.exp(-pixels / (event.ctrlKey ? 100 : 400)), event.clientX, event.clientY);
}, { passive: false });

view.addEventListener("pointerdown", (event) => event.pointerType === "mouse" && view.setPointerCapture(event.pointerId));
view.addEventListener("pointermove", (event) => {
  if (event.pointerType !== "mouse" || event.buttons !== 1) return;
  if (zoom > 1) return view.scrollBy(-event.movementX, -event.movementY);
  $("divider").value = (100 * (event.clientX - view.getBoundingClientRect().left)) / view.clientWidth;
  divide();
});

let spread;
function pinch(event) {
  if (event.touches.length !== 2) return;
  if (event.cancelable) event.preventDefault();
  const [a, b] = event.touches;
  const now = Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;
  if (event.type === "touchmove") {
    zoomTo((zoom * now) / (spread ?? now), (a.clientX + b.clientX) / 2, (a.clientY + b.clientY) / 2);
  }
  spread = now;
}
$("frame").addEventListener("touchstart", pinch, { passive: false });
$("frame").addEventListener("touchmove", pinch, { passive: false });
