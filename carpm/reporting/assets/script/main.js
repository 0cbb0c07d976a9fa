// The switches of the layer and the step, and the start.
function stepTo(step) {
  state.step = step;
  if (data.findings.length) byId("finding").firstChild.textContent = data.findings[step];
  if (hasSteps) {
    byId("step").selectedIndex = step;
    offer("earlier", step > 0, () => stepTo(step - 1));
    offer("later", step < data.steps.length - 1, () => stepTo(step + 1));
  }
  if (data.outlines) hover(null);
  drawMap();
  drawPinned();
  drawTable();
}

function switchTo(layer) {
  state.layer = layer;
  drawMap();
}

byId("layers")?.append(...data.layers.map((layer) => button(layer.button, () => switchTo(layer))));
if (hasSteps) {
  byId("step").append(...data.steps.map((step) => element("option", step)));
  byId("step").onchange = (event) => stepTo(event.target.selectedIndex);
}
if (data.outlines) {
  byId("shapes").append(...paths);
  byId("map").onkeydown = steer;
  setUpPointer();
  drawView();
}
byId("unpin").onclick = unpin;
byId("areas").onkeydown = (event) => {
  if (event.key === "Escape") unpin();
};
setUpTable();
stepTo(0);
