// A station's residuals against time: a panel each for east, north and up, and one for all other observations.

const PANEL = { width: 320, height: 150, left: 52, right: 10, top: 20, bottom: 22 };

function drawn(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// `rows` are the observations at station `i`. A point lies where its observation would put the station.
function historyPanels({ observations: table, kinds, bits, units }, i, rows) {
  const dated = table.epoch ? Array.from(rows).filter((k) => !Number.isNaN(table.epoch[k] + table.residual[k])) : [];
  const [first, last] = extent(dated.map((k) => table.epoch[k]));
  if (!(last > first)) return "";
  const panels = new Map([...["East", "North", "Up"].map((word) => `${word} (${units.small})`), "Other observations (w)"].map((title) => [title, []]));
  const titles = [...panels.keys()];
  for (const k of dated) {
    const isHeight = ["level", "height", "ellipsoid_height"].includes(kinds[table.kind[k]].name);
    const axis = isHeight ? 2 : table.component[k] ? "xyz".indexOf(table.component[k]) : 3;
    const sign = table.to[k] >= 0 && table.from[k] === i ? 1 : -1; // a residual is adjusted less observed
    const value = axis === 3 ? table.w[k] : sign * table.local[k], faulty = table.bits[k] & (bits.line.outlier | bits.line.aside);
    if (!Number.isNaN(value)) panels.get(titles[axis]).push({ epoch: table.epoch[k], value, faulty, id: table.id[k] });
  }
  const charts = [...panels].filter(([, points]) => points.length).map(([title, points]) => historyPanel(title, points, first, last));
  const note = "Residuals against time. East, north and up show where each observation puts the station, from its adjusted path.";
  return element("div", { id: "history" }, element("p", { className: "aside" }, note), ...charts);
}

function historyPanel(title, points, first, last) {
  const { width, height, left, right, top, bottom } = PANEL;
  const reach = +(1.1 * extent(points.map((point) => Math.abs(point.value)))[1] || 1).toPrecision(2);
  const x = (epoch) => left + (width - left - right) * (0.03 + (0.94 * (epoch - first)) / (last - first));
  const y = (value) => top + ((height - top - bottom) * (1 - value / reach)) / 2;
  const label = (text, across, down, anchor) => drawn("text", { x: across, y: down, "text-anchor": anchor }, text);
  const year = (epoch) => epoch.toFixed(last - first < 0.1 ? 3 : 2);
  return drawn(
    "svg",
    { width, height, role: "img", "aria-label": title },
    drawn("rect", { x: left, y: top, width: width - left - right, height: height - top - bottom }),
    drawn("line", { x1: left, x2: width - right, y1: y(0), y2: y(0) }),
    label(title, left, top - 6, "start"),
    ...[reach, 0, -reach].map((value) => label(value, left - 4, y(value) + 4, "end")),
    label(year(first), left, height - 6, "start"),
    label(year(last), width - right, height - 6, "end"),
    ...points.map(({ epoch, value, faulty, id }) => drawn(
      "circle",
      { cx: x(epoch), cy: y(value), r: points.length > 100 ? 1.5 : 2.5, fill: faulty ? COLOURS.outlier : COLOURS.ellipse },
      drawn("title", {}, `${id}: ${+value.toPrecision(3)} at ${epoch.toFixed(3)}`),
    )),
  );
}
