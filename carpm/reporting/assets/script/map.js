// The map's colours, its legend and its outlines.
const paths = (data.outlines?.paths ?? []).map((d, area) => shape("path", { d, "data-area": area }));

function placeOnScale({ low, high, isLog }, value) {
  const place = isLog ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
  return Math.min(Math.max(place, 0), 1);
}

function shadeOf(area) {
  const { layer } = state;
  const value = valueOf(layer.key, area);
  if (value === null) return data.noValue;
  if (value === 0 && layer.zeroShade) return layer.zeroShade;
  return layer.shades[Math.round(placeOnScale(layer, value) * (layer.shades.length - 1))];
}

function drawMap() {
  const { layer } = state;
  byId("layers")?.childNodes.forEach((node, k) => node.setAttribute("aria-pressed", data.layers[k] === layer));
  if (data.images) Object.assign(byId("map-image"), { src: data.images[layer.key], alt: layer.title });
  if (!data.outlines) return;
  paths.forEach((path, area) => path.setAttribute("fill", shadeOf(area)));
  drawLegend(layer);
}

function drawLegend(layer) {
  byId("legend-title").textContent = withStep(layer.title);
  byId("legend-bar").style.background = `linear-gradient(to right, ${layer.shades})`;
  byId("legend-ticks").replaceChildren(
    ...layer.ticks.map(([value, text]) => {
      const tick = element("span", text);
      tick.style.left = `${100 * placeOnScale(layer, value)}%`;
      return tick;
    }),
  );
  const values = data.values[layer.key][state.step];
  const notes = [];
  if (layer.key === "raw" && mainKey !== "raw") notes.push("This map has its own scale.");
  if (layer.isClipped) notes.push("Values past the scale take its last colour.");
  if (layer.zeroShade && values.includes(0)) notes.push("The darkest blue is zero.");
  if (values.includes(null)) {
    const isMasked = layer.key === "raw" && data.values.masked?.[state.step].includes(1);
    notes.push(`Grey areas have no value${isMasked ? ", or one that is masked" : ""}.`);
  }
  byId("legend-note").textContent = notes.join(" ");
}

// The pointer, the pin and the search each have their own outline, so none can erase another's.
function outline(id, areas) {
  byId(id)?.setAttribute("d", areas.map((area) => data.outlines.paths[area]).join(""));
}
