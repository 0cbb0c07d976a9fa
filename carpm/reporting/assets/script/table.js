// The table of areas: its order and its pages.
const ROWS_PER_PAGE = 20;
const MOST_OUTLINED = 300;
const table = { sortKey: mainKey, isDescending: true, page: 0, isWhole: false };
const columns = [{ key: "name", label: data.heading }, ...data.columns, ...(data.names ? [{ key: "id", label: "Id" }] : [])];
const textOf = { name: nameOf, id: (area) => data.ids[area] };
const collator = new Intl.Collator(undefined, { numeric: true });

function inOrder(first, second) {
  const { sortKey } = table;
  const sign = table.isDescending ? -1 : 1;
  if (sortKey in textOf) return sign * collator.compare(textOf[sortKey](first), textOf[sortKey](second));
  const [a, b] = [valueOf(sortKey, first), valueOf(sortKey, second)];
  return a === null || b === null ? (a === null) - (b === null) : sign * (a - b);
}

function rowOf(area) {
  const [row, name] = [element("tr"), element("td")];
  name.append(table.isWhole ? nameOf(area) : button(nameOf(area), () => pin(area)));
  row.append(name, ...cellsOf(area), ...(data.names ? [element("td", data.ids[area])] : []));
  return row;
}

function countText({ areas, isAll, isExact }, start, end) {
  if (!areas.length) return "Nothing matches";
  const [first, last, all] = [start + 1, end, areas.length].map((count) => count.toLocaleString("en"));
  const which = isAll ? "" : ` ${isExact ? "with" : "closest to"} “${byId("search").value.trim()}”`;
  return `${hasSteps ? `${data.steps[state.step]}: ` : ""}${first} to ${last} of ${all}${which}`;
}

function drawTable() {
  const found = search(byId("search").value);
  const areas = found.areas.sort(inOrder);
  const start = table.isWhole ? 0 : table.page * ROWS_PER_PAGE;
  const end = table.isWhole ? areas.length : Math.min(start + ROWS_PER_PAGE, areas.length);
  byId("table").tBodies[0].replaceChildren(...areas.slice(start, end).map(rowOf));
  byId("count").textContent = countText(found, start, end);
  offer("previous-page", start > 0, () => turnTo(table.page - 1));
  offer("next-page", end < areas.length, () => turnTo(table.page + 1));
  [...byId("table").tHead.rows[0].cells].forEach((cell, k) => {
    const direction = table.isDescending ? "descending" : "ascending";
    cell.setAttribute("aria-sort", columns[k].key === table.sortKey ? direction : "none");
  });
  outline("found", found.isAll || areas.length > MOST_OUTLINED ? [] : areas);
}

function turnTo(page) {
  table.page = page;
  drawTable();
}

function sortBy(key) {
  table.isDescending = key === table.sortKey ? !table.isDescending : !(key in textOf);
  table.sortKey = key;
  turnTo(0);
}

function showWhole(isWhole) {
  table.isWhole = isWhole;
  drawTable();
}

function setUpTable() {
  for (const { key, label } of columns) {
    const heading = Object.assign(element("th", "", key in textOf ? "" : "number"), { scope: "col" });
    // Chromium leaves buttons blank in the header that it repeats on each sheet.
    heading.append(button(label, () => sortBy(key)), element("span", label, "on-paper"));
    byId("table").tHead.rows[0].append(heading);
  }
  byId("search").oninput = () => turnTo(0);
  window.onbeforeprint = () => showWhole(true);
  window.onafterprint = () => showWhole(false);
}
