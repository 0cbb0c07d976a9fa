// The pinned area. Its box is part of the page, under the legend, so it covers nothing on any screen.
let opener = null;

function drawPinned() {
  const area = state.pinned;
  byId("pinned").hidden = area === null;
  outline("pin", area === null ? [] : [area]);
  if (area === null) return;
  byId("pinned-title").textContent = titleOf(area);
  byId("pinned-lines").replaceChildren(...linesOf(area));
  if (hasSteps) drawCourse(area);
}

function pin(area) {
  state.pinned = area;
  opener = document.activeElement;
  drawPinned();
  byId("box").scrollIntoView({ block: "nearest" });
  // The map keeps the focus, so that its keys still move it.
  if (opener !== byId("shapes")) byId("unpin").focus({ preventScroll: true });
}

function unpin() {
  if (state.pinned === null) return;
  state.pinned = null;
  drawPinned();
  opener?.focus();
}
