// The areas' values as text, and what the reader has chosen to see of them.
const data = JSON.parse(byId("data").textContent);
const hasSteps = data.steps.length > 1;
const mainKey = "median" in data.values ? "median" : "raw";
const state = { layer: data.layers.find((layer) => layer.key === mainKey), step: 0, pinned: null };
const UPPER_ENDS = { lower: "upper", rate_lower: "rate_upper" };

const valueOf = (key, area, step = state.step) => data.values[key]?.[step][area] ?? null;
const nameOf = (area) => data.names?.[area] || data.ids[area];
const withStep = (text) => (hasSteps ? `${text}: ${data.steps[state.step]}` : text);
const titleOf = (area) => withStep(nameOf(area) === data.ids[area] ? data.ids[area] : `${nameOf(area)} (${data.ids[area]})`);

function numberText(key, value) {
  if (value === null) return "–";
  if (key === "exceedance") return value > 0.999 ? "> 0.999" : value < 0.001 ? "< 0.001" : value.toFixed(3);
  const decimals = data.decimals[key];
  return value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }).replace("-", "−");
}

function cellText(key, area, step = state.step) {
  const value = valueOf(key, area, step);
  if (key === "observed" && valueOf("hidden", area, step)) return "suppressed";
  if (["observed", "raw", "raw_rate"].includes(key) && valueOf("masked", area, step)) return "masked";
  if (key in UPPER_ENDS && value !== null) return `${numberText(key, value)} to ${numberText(key, valueOf(UPPER_ENDS[key], area, step))}`;
  return numberText(key, value);
}

const cellsOf = (area, step) => data.columns.map(({ key }) => element("td", cellText(key, area, step), "number"));

function linesOf(area) {
  return data.columns.map(({ key, label }) => {
    const line = element("div", "", "line");
    line.append(element("span", label), element("span", cellText(key, area)));
    return line;
  });
}
