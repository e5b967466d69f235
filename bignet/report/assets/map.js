// The map: its view, its controls and its legend. It is drawn afresh from what is in view after each move.

const SWATCHES = { circle: "●○", triangle: "▲△", inverted_triangle: "▼▽", square: "■□", diamond: "◆◇" };
const PADDING = 0.1;

class NetworkMap {
  constructor(report, choose) {
    this.report = report;
    this.canvas = new Canvas(byId("map"), () => this.follow());
    this.chosen = [];
    const { stations, chart } = report, { width, height } = this.canvas.room();
    report.projection = PROJECTIONS[chart.kind](chart, stations, height / width);
    const { x, y } = report.projection;
    this.placed = rowsWhere(stations.count, (i) => !Number.isNaN(x[i] + y[i]));
    this.setUpControls();
    // In a large network, a campaign is a speck, so the map opens there.
    this.added = this.addedStations();
    byId("added").hidden = !this.added.length;
    this.fit(this.added.length && stations.count > MOST.labels ? this.added : this.placed, PADDING);
    this.setUpPointer(choose);
    addEventListener("resize", () => matchMedia("print").matches || this.drawSoon());
    this.ready = this.draw();
  }

  // Those that an update added, or joined by a new line.
  addedStations() {
    const { stations, lines, bits } = this.report, added = new Uint8Array(stations.bits).map((own) => own & bits.station.new);
    for (let k = 0; k < lines.count; k++) if (lines.bits[k] & bits.line.new) added[lines.from[k]] = added[lines.to[k]] = 1;
    return this.placed.filter((i) => added[i]);
  }

  setUpPointer(choose) {
    const { node } = this.canvas, tip = byId("tip"), { stations, measures } = this.report;
    const under = (event) => this.layers.stationAt(...this.canvas.positionOf(event));
    let pressed;
    node.addEventListener("pointerdown", (event) => (pressed = event), true);
    node.addEventListener("pointerup", (event) => {
      const still = pressed && Math.hypot(event.x - pressed.x, event.y - pressed.y) < 4;
      if (still && under(event) !== undefined) choose(under(event));
    }, true);
    node.addEventListener("pointerleave", () => (tip.hidden = true));
    node.addEventListener("pointermove", (event) => {
      const i = event.buttons ? undefined : under(event), sheet = byId("sheet").getBoundingClientRect();
      tip.hidden = i === undefined;
      if (tip.hidden) return;
      const figures = measures.filter((each) => each.text(i)).map((each) => `\n${each.label}: ${each.text(i)}`);
      tip.replaceChildren(element("b", {}, stations.id[i]), ...figures);
      tip.style.left = `${Math.min(event.x - sheet.left + 14, sheet.width - tip.offsetWidth)}px`;
      tip.style.top = `${event.y - sheet.top + 14}px`;
    }, true);
  }

  setUpControls() {
    const { stations, lines, chart, measures, projection } = this.report;
    for (const [prefix, text] of [["moved", "from the earlier result"], ["shift", "from the input"]]) {
      if (stations[`${prefix}_e`] || stations[`${prefix}_n`]) byId("shifts").add(new Option(text, prefix));
    }
    measures.forEach((measure, k) => byId("colour").add(new Option(measure.label, k)));
    if (measures.some((measure) => measure.name === "moved" && measure.nonzero)) {
      byId("shifts").value = "moved";
      byId("show-ellipses").checked = false;
    }
    const hasEllipses = measures.some((measure) => measure.name === "ellipse_major" && measure.nonzero);
    if (stations.count > MOST.stations || !hasEllipses) {
      const preferred = measures.findIndex((measure) => measure.name === byId("shifts").value);
      byId("colour").value = measures.length ? Math.max(preferred, 0) : "";
      byId("show-ellipses").checked &&= stations.count <= MOST.stations;
    }
    document.querySelectorAll(".plan").forEach((control) => (control.hidden = chart.kind === "profile"));
    const moves = chart.kind !== "profile" && measures.some((measure) => measure.name === "speed");
    byId("show-velocities").parentElement.hidden = !moves;
    byId("show-velocities").checked = moves;
    if (moves) byId("show-ellipses").checked = false;
    for (const id of ["show-lines", "show-ellipses", "show-velocities", "shifts", "colour", "size"]) byId(id).onchange = () => this.draw();
    for (const [id, rows] of [["whole", "placed"], ["added", "added"]]) {
      byId(id).onclick = () => {
        this.fit(this[rows], PADDING);
        this.draw();
      };
    }
    for (const [id, factor] of [["zoom-in", 0.5], ["zoom-out", 2]]) {
      byId(id).onclick = () => {
        this.pixel *= factor;
        this.draw();
      };
    }
    const unplaced = stations.count - this.placed.length;
    byId("map-note").textContent = [
      "Scroll to zoom, drag to move, and click a station for its figures.",
      projection.note,
      unplaced ? `Not drawn, for want of a position: ${whole(unplaced)} of the stations.` : "",
    ].join(" ");
    const cut = [[stations, "stations"], [lines, "lines"]].filter(([table]) => table.count < table.total)
      .map(([table, name]) => `${whole(table.count)} of ${whole(table.total)} ${name}`);
    this.cut = cut.length ? `To stay small, this file holds only ${cut.join(" and ")}, the worst among them.` : "";
  }

  fit(rows, padding) {
    const { width, height } = this.canvas.room(), { x, y } = this.report.projection;
    const [across, up] = [x, y].map((values) => {
      const own = new Float64Array(rows.length);
      for (let k = 0; k < rows.length; k++) own[k] = values[rows[k]];
      return rows.length ? extent(own) : [0, 0];
    });
    this.centre = [(across[0] + across[1]) / 2, (up[0] + up[1]) / 2];
    this.pixel = (1 + 2 * padding) * Math.max((across[1] - across[0]) / width, (up[1] - up[0]) / height) || 0.1;
  }

  // Marks these stations. With `near`, the stations to bring into view, it also goes there.
  show(rows, near) {
    const { x, y } = this.report.projection, placed = (i) => !Number.isNaN(x[i] + y[i]);
    this.chosen = rows.filter(placed);
    if (near && this.chosen.length) this.fit(near.filter(placed), 0.4);
    return this.draw();
  }

  // Takes up the view that the user has zoomed or dragged to.
  follow() {
    const { x0, x1, y0, y1 } = this.canvas.edges(), { width, height } = this.canvas.room();
    this.centre = [(x0 + x1) / 2, (y0 + y1) / 2];
    this.pixel = Math.max((x1 - x0) / width, (y1 - y0) / height);
    this.drawSoon();
  }

  drawSoon() {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.draw(), 120);
  }

  async draw() {
    this.pixel = Math.min(Math.max(this.pixel, 1e-5), 1e5);
    const { report, pixel, centre: [x, y] } = this, { width, height } = this.canvas.room();
    const across = (width * pixel) / 2, up = (height * pixel) / 2;
    const view = { x0: x - across, x1: x + across, y0: y - up, y1: y + up, width, height, pixel };
    const layers = (this.layers = new Layers(report, view)), grid = report.projection.grid(view), { kind } = report.chart;
    const enlargement = 2 ** byId("size").value;
    layers.addCurves("Graticule", grid.curves ?? [], { color: GRID_COLOUR, width: 1 }, true);
    layers.addChosen(this.chosen);
    layers.addLines(byId("show-lines").checked);
    if (kind !== "profile" && byId("show-ellipses").checked) layers.addEllipses(enlargement);
    layers.addStations(report.measures[byId("colour").value]);
    if (kind !== "profile" && byId("shifts").value) layers.addShifts(byId("shifts").value, enlargement);
    if (byId("show-velocities").checked) layers.addVelocities(enlargement);
    if (kind === "plane" || kind === "stereographic") {
      const metres = +roundDown(120 * pixel).toPrecision(1);
      layers.scales.unshift({ text: metres >= 1000 ? `${metres / 1000} km` : `${metres} m`, pixels: metres / pixel, color: "#1f2328" });
    }
    showLegend(layers);
    // For printing, which keeps this view and scales it to the paper.
    byId("sheet").style.setProperty("--width", this.canvas.node.clientWidth);
    byId("sheet").style.setProperty("--height", this.canvas.node.clientHeight);
    const thinned = layers.notes.length ? `This view is thinned to ${layers.notes.join("; ")}. Zoom in to see more.` : "";
    byId("thinned").textContent = `${thinned} ${this.cut}`.trim();
    byId("thinned").hidden = !byId("thinned").textContent;
    await this.canvas.show(view, layers.marks, grid, report.projection.titles);
  }
}

function showLegend({ marks, ramp, scales }) {
  const styled = (tag, className, style, ...children) => {
    const made = element(tag, { className }, ...children);
    Object.assign(made.style, style);
    return made;
  };
  const swatch = ({ glyph, style }) => (glyph === "scatter"
    ? styled("i", "", { color: style.edge ?? style.fill }, SWATCHES[style.marker ?? "circle"][+[undefined, "white"].includes(style.fill)])
    : styled("i", "stroke", { borderTop: `2px ${style.dash ?? "solid"} ${style.color}` }));
  const items = marks.filter((mark) => !mark.unlisted).map((mark) => element("span", {}, swatch(mark), mark.name));
  if (ramp) {
    const bar = styled("i", "ramp", { background: `linear-gradient(to right, ${RAMP})` });
    const [low, high] = [ramp.low, ramp.high].map((value) => +value.toPrecision(3)), [below, above] = ramp.clipped ? "≤≥" : ["", ""];
    items.push(element("span", {}, `${ramp.label}: ${below}${low}`, bar, `${above}${high}`));
  }
  byId("legend").replaceChildren(...items);
  byId("scales").replaceChildren(...scales.map(({ text, pixels, color }) =>
    styled("div", "", { width: `${pixels}px`, color }, element("span", {}, text))));
}
