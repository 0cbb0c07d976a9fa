// What a mouse or a finger does on the map. Only a mouse gets the floating box, which a finger could not dismiss.
const LEAST_DRAG = 5; // pixels; a shorter move is part of a click

const areaAt = ({ target }) => (target.dataset.area === undefined ? null : Number(target.dataset.area));

function hover(area) {
  outline("hovered", area === null ? [] : [area]);
  byId("tooltip").hidden = area === null;
  if (area !== null) byId("tooltip").replaceChildren(element("strong", titleOf(area)), ...linesOf(area));
}

function placeTooltip({ clientX, clientY }) {
  const tooltip = byId("tooltip");
  const { clientWidth, clientHeight } = document.documentElement;
  const beside = (at, size, room) => Math.max(0, at + 16 + size < room ? at + 16 : at - 16 - size);
  const [left, top] = [beside(clientX, tooltip.offsetWidth, clientWidth), beside(clientY, tooltip.offsetHeight, clientHeight)];
  tooltip.style.transform = `translate(${left}px, ${top}px)`;
}

function setUpPointer() {
  const shapes = byId("shapes");
  let grip = null;
  let isDragging = false;
  shapes.onpointerdown = (event) => ([grip, isDragging] = [event, false]);
  shapes.onpointermove = (event) => {
    if (grip && event.buttons && view.zoom > 1) {
      const move = [grip.clientX - event.clientX, grip.clientY - event.clientY];
      isDragging ||= Math.hypot(...move) >= LEAST_DRAG;
      if (!isDragging) return;
      moveBy(...move);
      grip = event;
    } else if (event.pointerType === "mouse") {
      hover(areaAt(event));
      placeTooltip(event);
    }
  };
  shapes.onpointerleave = () => {
    grip = null;
    hover(null);
  };
  shapes.onclick = (event) => {
    if (isDragging || areaAt(event) === null) return;
    hover(null);
    pin(areaAt(event));
  };
}
