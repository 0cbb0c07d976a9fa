"use strict";
// Users' text reaches the page only through textContent, so it is never read as markup.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const ROWS_PER_PAGE = 20;
const MOST_ZOOM = 64;
const state = {
  layer: data.layers.find((layer) => layer.key === "median") ?? data.layers[0],
  step: 0,
  sortKey: "median" in data.values ? "median" : "raw",
  isDescending: true,
  page: 0,
  chosen: null,
};

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function button(text, onClick) {
  return Object.assign(element("button", text), { type: "button", onclick: onClick });
}

// Values

const valueOf = (key, area) => data.values[key][state.step][area];
const nameOf = (area) => data.names?.[area] || data.ids[area];

function numberText(key, value) {
  if (value === null) return "–";
  if (key === "exceedance") return value > 0.999 ? "> 0.999" : value < 0.001 ? "< 0.001" : value.toFixed(3);
  const decimals = data.decimals[key];
  return value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }).replace("-", "−");
}

function cellText(key, area) {
  const value = valueOf(key, area);
  if (key === "observed" && valueOf("hidden", area)) return "suppressed";
  if (["observed", "raw", "raw_rate"].includes(key) && data.values.masked && valueOf("masked", area)) return "masked";
  if (key === "lower" && value !== null) return `${numberText(key, value)} to ${numberText(key, valueOf("upper", area))}`;
  return numberText(key, value);
}

function placeOnScale({ low, high, isLog }, value) {
  const place = isLog ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
  return Math.min(Math.max(place, 0), 1);
}

function shadeOf(area) {
  const { layer } = state;
  const value = valueOf(layer.key, area);
  return value === null ? data.noValue : layer.shades[Math.round(placeOnScale(layer, value) * (layer.shades.length - 1))];
}

// The map

const paths = (data.outlines?.paths ?? []).map((outline, area) => {
  const path = document.createElementNS(byId("shapes").namespaceURI, "path");
  path.setAttribute("d", outline);
  path.dataset.area = area;
  return path;
});
const view = { zoom: 1, x: data.outlines?.width / 2, y: data.outlines?.height / 2 };

function drawMap() {
  const { layer } = state;
  byId("layers")?.childNodes.forEach((node, k) => node.setAttribute("aria-pressed", data.layers[k] === layer));
  if (data.images) Object.assign(byId("map-image"), { src: data.images[layer.key], alt: layer.title });
  if (!data.outlines) return;
  paths.forEach((path, area) => path.setAttribute("fill", shadeOf(area)));
  byId("legend-title").textContent = layer.title + (data.steps.length > 1 ? `: ${data.steps[state.step]}` : "");
  byId("legend-bar").style.background = `linear-gradient(to right, ${layer.shades})`;
  byId("legend-ticks").replaceChildren(
    ...layer.ticks.map(([value, text]) => {
      const tick = element("span", text);
      tick.style.left = `${100 * placeOnScale(layer, value)}%`;
      return tick;
    }),
  );
  const notes = ["Point at an area, or tap it, for its figures."];
  if (layer.isClipped) notes.push("Values past the scale take its last colour.");
  if (data.values[layer.key][state.step].includes(null)) notes.push("Grey areas have no value.");
  byId("legend-note").textContent = notes.join(" ");
  fillTooltip();
}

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
  byId("zoom-out").disabled = view.zoom === 1;
  byId("zoom-in").disabled = view.zoom === MOST_ZOOM;
}

function choose(area) {
  state.chosen = area;
  byId("highlight").setAttribute("d", area === null ? "" : data.outlines.paths[area]);
  fillTooltip();
}

function fillTooltip() {
  const area = state.chosen;
  byId("tooltip").hidden = area === null;
  if (area === null) return;
  const title = nameOf(area) === data.ids[area] ? data.ids[area] : `${nameOf(area)} (${data.ids[area]})`;
  const lines = data.columns.map(({ key, label }) => {
    const line = element("div");
    line.append(element("span", label), element("span", cellText(key, area)));
    return line;
  });
  byId("tooltip").replaceChildren(element("strong", data.steps.length > 1 ? `${title}: ${data.steps[state.step]}` : title), ...lines);
}

function pointAt(event) {
  const area = event.target.dataset.area === undefined ? null : Number(event.target.dataset.area);
  if (area !== state.chosen) choose(area);
  const [frame, tooltip] = [byId("map").getBoundingClientRect(), byId("tooltip")];
  const left = Math.max(0, Math.min(event.clientX - frame.left + 16, frame.width - tooltip.offsetWidth));
  const fitsBelow = event.clientY + 20 + tooltip.offsetHeight < window.innerHeight;
  const top = event.clientY - frame.top + (fitsBelow ? 20 : -20 - tooltip.offsetHeight);
  Object.assign(tooltip.style, { left: 0, top: 0, transform: `translate(${left}px, ${top}px)` });
}

function setUpMap() {
  const shapes = byId("shapes");
  let grip = null;
  shapes.append(...paths);
  shapes.onpointerdown = (event) => {
    grip = view.zoom > 1 ? { x: event.clientX, y: event.clientY } : null;
    pointAt(event);
  };
  shapes.onpointermove = (event) => {
    if (grip === null || !event.buttons) return pointAt(event);
    const pixelsPerUnit = shapes.getScreenCTM().a;
    view.x -= (event.clientX - grip.x) / pixelsPerUnit;
    view.y -= (event.clientY - grip.y) / pixelsPerUnit;
    grip = { x: event.clientX, y: event.clientY };
    drawView();
  };
  // A finger leaves as soon as it is lifted, and its area should stay chosen.
  shapes.onpointerleave = (event) => event.pointerType === "mouse" && choose(null);
  for (const [id, factor] of [["zoom-in", 2], ["zoom-out", 0.5]]) {
    byId(id).onclick = () => {
      view.zoom *= factor;
      choose(null);
      drawView();
    };
  }
  drawView();
}

// The table

const columns = [{ key: "name", label: "Area" }, ...data.columns, ...(data.names ? [{ key: "id", label: "Id" }] : [])];
const textOf = { name: nameOf, id: (area) => data.ids[area] };
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const searchable = data.ids.map((id, area) => plain(`${nameOf(area)}\n${id}`));
const collator = new Intl.Collator(undefined, { numeric: true });

function inOrder(first, second) {
  const { sortKey } = state;
  const sign = state.isDescending ? -1 : 1;
  if (sortKey in textOf) return sign * collator.compare(textOf[sortKey](first), textOf[sortKey](second));
  const [a, b] = [valueOf(sortKey, first), valueOf(sortKey, second)];
  return a === null || b === null ? (a === null) - (b === null) : sign * (a - b);
}

function rowOf(area) {
  const row = element("tr");
  row.append(...columns.map(({ key }) => (key in textOf ? element("td", textOf[key](area)) : element("td", cellText(key, area), "number"))));
  return row;
}

function drawTable() {
  const query = plain(byId("search").value.trim());
  const areas = [...data.ids.keys()].filter((area) => searchable[area].includes(query)).sort(inOrder);
  const start = state.page * ROWS_PER_PAGE;
  const shown = areas.slice(start, start + ROWS_PER_PAGE);
  byId("table").tBodies[0].replaceChildren(...shown.map(rowOf));
  const range = `${start + 1} to ${start + shown.length} of ${areas.length.toLocaleString("en")}`;
  byId("count").textContent = areas.length ? (data.steps.length > 1 ? `${data.steps[state.step]}: ${range}` : range) : "No area matches";
  byId("previous-page").disabled = state.page === 0;
  byId("next-page").disabled = start + ROWS_PER_PAGE >= areas.length;
  [...byId("table").tHead.rows[0].cells].forEach((cell, k) => {
    const direction = state.isDescending ? "descending" : "ascending";
    cell.setAttribute("aria-sort", columns[k].key === state.sortKey ? direction : "none");
  });
  if (data.outlines && query) {
    byId("highlight").setAttribute("d", areas.length <= ROWS_PER_PAGE ? areas.map((area) => data.outlines.paths[area]).join("") : "");
  }
}

function turnTo(page) {
  state.page = page;
  drawTable();
}

function sortBy(key) {
  state.isDescending = key === state.sortKey ? !state.isDescending : !(key in textOf);
  state.sortKey = key;
  turnTo(0);
}

function setUpTable() {
  for (const { key, label } of columns) {
    const heading = Object.assign(element("th", "", key in textOf ? "" : "number"), { scope: "col" });
    heading.append(button(label, () => sortBy(key)));
    byId("table").tHead.rows[0].append(heading);
  }
  byId("search").oninput = () => {
    if (data.outlines) choose(null);
    turnTo(0);
  };
  byId("previous-page").onclick = () => turnTo(state.page - 1);
  byId("next-page").onclick = () => turnTo(state.page + 1);
}

// The switch and the periods

function stepTo(step) {
  state.step = step;
  if (data.findings.length) byId("finding").firstChild.textContent = data.findings[step];
  if (data.steps.length > 1) {
    byId("step").selectedIndex = step;
    byId("earlier").disabled = step === 0;
    byId("later").disabled = step === data.steps.length - 1;
  }
  drawMap();
  drawTable();
}

function switchTo(layer) {
  state.layer = layer;
  drawMap();
}

byId("layers")?.append(...data.layers.map((layer) => button(layer.button, () => switchTo(layer))));
if (data.steps.length > 1) {
  byId("step").append(...data.steps.map((step) => element("option", step)));
  byId("step").onchange = (event) => stepTo(event.target.selectedIndex);
  byId("earlier").onclick = () => stepTo(state.step - 1);
  byId("later").onclick = () => stepTo(state.step + 1);
}
if (data.outlines) setUpMap();
setUpTable();
stepTo(0);
