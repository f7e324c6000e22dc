// Reports the point of the overview that is clicked, or reached with the arrow keys.
function pick(map, x, y) {
  const { left, top, width, height } = map.getBoundingClientRect();
  trigger("select", { across: (x - left) / width, down: (y - top) / height });
}

element.addEventListener("click", (event) => {
  const map = event.target.closest(".map");
  if (map && !map.disabled && event.detail) pick(map, event.clientX, event.clientY);
});
element.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (!step) return;
  event.preventDefault();
  const { left, top, width, height } = element.querySelector(".map span").getBoundingClientRect();
  pick(event.target, left + width * (0.5 + step[0]), top + height * (0.5 + step[1]));
});
