// Zooming and moving the map.
const MOST_ZOOM = 64;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOM_KEYS = { "+": 2, "=": 2, "-": 0.5 };
const view = { zoom: 1, x: data.outlines?.width / 2, y: data.outlines?.height / 2 };

function drawView() {
  const { width, height } = data.outlines;
  const [across, down] = [width / view.zoom, height / view.zoom];
  view.x = Math.min(Math.max(view.x, across / 2), width - across / 2);
  view.y = Math.min(Math.max(view.y, down / 2), height - down / 2);
  for (const id of ["shapes", "overlay"]) {
    byId(id).setAttribute("viewBox", `${view.x - across / 2} ${view.y - down / 2} ${across} ${down}`);
  }
  byId("shapes").classList.toggle("zoomed", view.zoom > 1);
  byId("shapes").style.setProperty("--border", `${Math.min(0.6, (10 * view.zoom) / Math.sqrt(paths.length))}px`);
  offer("zoom-in", view.zoom < MOST_ZOOM, () => zoomBy(2));
  offer("zoom-out", view.zoom > 1, () => zoomBy(0.5));
}

function zoomBy(factor) {
  view.zoom = Math.min(Math.max(view.zoom * factor, 1), MOST_ZOOM);
  drawView();
}

function moveBy(pixelsRight, pixelsDown) {
  const pixelsPerUnit = byId("shapes").getScreenCTM().a;
  view.x += pixelsRight / pixelsPerUnit;
  view.y += pixelsDown / pixelsPerUnit;
  drawView();
}

function steer(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return; // these are the browser's
  if (event.key in ZOOM_KEYS) zoomBy(ZOOM_KEYS[event.key]);
  else if (event.key in ARROWS && view.zoom > 1) moveBy(...ARROWS[event.key].map((sign) => 60 * sign));
  else return;
  event.preventDefault();
}
