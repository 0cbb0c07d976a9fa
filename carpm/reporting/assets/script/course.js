// One area through the steps: a chart for each run of periods, and a table of them all.
const CHART = { width: 360, height: 170, left: 56, right: 12, top: 12, bottom: 26, letter: 6 };

function chartOf(area, { title, steps }) {
  const { width, height, left, right, top, bottom } = CHART;
  const known = steps.filter((step) => valueOf(mainKey, area, step) !== null);
  if (!known.length) return [];
  const valuesAt = (step) => [mainKey, "lower", "upper"].map((key) => valueOf(key, area, step));
  const all = [...known.flatMap(valuesAt), data.threshold].filter((value) => value !== null);
  const [low, high] = [Math.min(...all), Math.max(...all)];
  const x = (step) => left + ((steps.indexOf(step) + 0.5) / steps.length) * (width - left - right);
  const y = (value) => top + ((high - value) / (high - low || 1)) * (height - top - bottom);

  const caption = [title, data.columns[0].label].filter(Boolean).join(": ");
  const chart = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": caption });
  if (data.threshold !== null) chart.append(shape("path", { class: "threshold", d: `M${left} ${y(data.threshold)}H${width - right}` }));
  for (const value of [low, high]) {
    chart.append(shape("text", { x: left - 4, y: y(value) + 4, "text-anchor": "end" }, numberText(mainKey, value)));
  }
  // As many periods are named as there is room for.
  const longest = Math.max(...steps.map((step) => data.steps[step].length));
  const stride = Math.ceil((steps.length * (longest + 2) * CHART.letter) / (width - left - right));
  for (const step of steps.filter((_, k) => k % stride === 0)) {
    chart.append(shape("text", { x: x(step), y: height - 4, "text-anchor": "middle" }, data.steps[step]));
  }
  for (const step of known) {
    const [middle, lower, upper] = valuesAt(step);
    if (lower !== null && upper !== null) chart.append(shape("path", { class: "interval", d: `M${x(step)} ${y(lower)}V${y(upper)}` }));
    chart.append(shape("circle", { cx: x(step), cy: y(middle), r: step === state.step ? 5 : 3 }));
  }
  const figure = element("figure");
  const key = data.threshold === null ? "" : `, with 95% intervals. The dashed line is at ${data.threshold}.`;
  figure.append(chart, element("figcaption", caption + key));
  return [figure];
}

function drawCourse(area) {
  byId("charts").replaceChildren(...data.courses.flatMap((course) => chartOf(area, course)));
  byId("course").tBodies[0].replaceChildren(
    ...data.steps.map((text, step) => {
      const row = element("tr");
      row.append(Object.assign(element("th", text), { scope: "row" }), ...cellsOf(area, step));
      return row;
    }),
  );
}
