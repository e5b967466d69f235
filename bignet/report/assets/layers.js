// What the map shows of one view. The wider the view, the more is left out, and `notes` says what.

const MOST = { stations: 3500, lines: 15000, flagged: 15000, rings: 100, symbols: 300, labels: 120 };
const COLOURS = { outlier: "#d11a2a", aside: "#e0368c", new: "#0a8f5a", ellipse: "#0b4f9e", shift: "#8a2fb0", velocity: "#00666e" };
const RAMP = ["#f3dc6b", "#b5d583", "#6cc3a0", "#45a2ad", "#2a7ab0", "#2c4b93", "#2b1a6b"];
// A line takes the first style whose words all apply to it.
const LINE_STYLES = [
  ["outlier", "Outlier", { color: COLOURS.outlier, width: 2.5 }],
  ["aside", "Set aside", { color: COLOURS.aside, width: 2.5, dash: "dashed" }],
  ["new", "Added", { color: COLOURS.new, width: 1.6 }],
  ["gnss terrestrial level", "GNSS, terrestrial and levelling", { color: "#4d5560", width: 1.3 }],
  ["gnss terrestrial", "GNSS and terrestrial", { color: "#5f87ad", width: 1.3 }],
  ["gnss level", "GNSS and levelling", { color: "#7fa58c", width: 1.3 }],
  ["terrestrial level", "Terrestrial and levelling", { color: "#7d6b45", width: 1.3 }],
  ["level", "Levelling", { color: "#b59a5b", width: 1.3 }],
  ["terrestrial", "Terrestrial", { color: "#8e969e", width: 1 }],
  ["gnss", "GNSS", { color: "#a3c6e6", width: 1 }],
  ["off", "Switched off", { color: "#8e969e", width: 1, dash: "dotted" }],
];

// Outlines in east and north. An arrow's head has a size in pixels, of which `pixels` make a unit.
function ellipseOutline(major, minor, azimuth) {
  const sin = Math.sin(azimuth * RADIAN), cos = Math.cos(azimuth * RADIAN);
  return Array.from({ length: 33 }, (_, k) => {
    const along = major * Math.cos((k * Math.PI) / 16), across = minor * Math.sin((k * Math.PI) / 16);
    return [along * sin + across * cos, along * cos - across * sin];
  });
}

function arrowOutline(e, n, pixels) {
  const head = Math.min(6 / pixels / Math.hypot(e, n), 0.4), back = 1 - head, side = head / 2;
  return [[0, 0], [e, n], [back * e - side * n, back * n + side * e], [e, n], [back * e + side * n, back * n - side * e]];
}

// Each of `marks` is {name, glyph, style, data}, and perhaps `unlisted` to keep it out of the legend.
class Layers {
  // `view` has the edges x0, x1, y0 and y1, its `width` and `height` in pixels, and the size of a `pixel`.
  constructor(report, view) {
    Object.assign(this, report, { view, marks: [], notes: [], scales: [], drawn: [] });
    const { x, y } = this.projection, { x0, x1, y0, y1 } = view;
    // On which sides of the view each station lies: 0 within it, 16 if it has no position.
    const sides = (this.sides = new Uint8Array(x.length));
    for (let i = 0; i < x.length; i++) {
      sides[i] = Number.isNaN(x[i] + y[i]) ? 16 : (x[i] < x0) | ((x[i] > x1) << 1) | ((y[i] < y0) << 2) | ((y[i] > y1) << 3);
    }
    this.visible = rowsWhere(x.length, (i) => !sides[i]);
  }

  point(i) {
    return [this.projection.x[i], this.projection.y[i]];
  }

  // All the rows if there are at most `most`, and else the largest by `size` in each of about as many cells.
  spread(rows, most, size) {
    if (rows.length <= most) return Array.from(rows);
    const { x, y } = this.projection, { x0, y0, width, height, pixel } = this.view;
    const side = Math.sqrt((width * height) / most), across = Math.ceil(width / side) + 1;
    const best = new Int32Array(across * (Math.ceil(height / side) + 1)).fill(-1), sizes = new Float64Array(best.length);
    for (let k = 0; k < rows.length; k++) {
      const i = rows[k], own = size(i) || 0;
      const cell = Math.floor((y[i] - y0) / pixel / side) * across + Math.floor((x[i] - x0) / pixel / side);
      if (best[cell] < 0 || own > sizes[cell]) {
        best[cell] = i;
        sizes[cell] = own;
      }
    }
    return Array.from(best.filter((i) => i >= 0));
  }

  addLines(ordinary) {
    const { lines, sides } = this, { from, to, bits } = lines, LINE = this.bits.line, { x, y } = this.projection;
    const crosses = (k) => !(sides[from[k]] & sides[to[k]]) && (sides[from[k]] | sides[to[k]]) < 16;
    const faulty = LINE.outlier | LINE.aside, seen = rowsWhere(lines.count, crosses);
    const all = seen.filter((k) => bits[k] & faulty), worst = this.stations.largest_w;
    const size = (k) => (worst && Math.min(worst[from[k]], worst[to[k]])) || 0;
    const flagged = firstInOrder(all, (a, b) => size(b) - size(a), MOST.flagged);
    if (flagged.length < all.length) {
      this.notes.push(`${whole(flagged.length)} of ${whole(all.length)} lines with outliers, between the worst stations`);
    }
    let rest = ordinary ? seen : [];
    if (rest.length > MOST.lines) {
      const length = (k) => (x[from[k]] - x[to[k]]) ** 2 + (y[from[k]] - y[to[k]]) ** 2;
      const shortest = quantile(seen, length, 1 - MOST.lines / 3 / seen.length);
      rest = seen.filter((k) => length(k) >= shortest).slice(0, MOST.lines);
      this.notes.push(`the longest ${whole(rest.length)} of ${whole(seen.length)} lines`);
      rest = [...new Set([...rest, ...seen.filter((k) => bits[k] & LINE.new).slice(0, MOST.lines)])];
    }
    const styled = LINE_STYLES.map(() => []);
    const masks = LINE_STYLES.map(([words]) => words.split(" ").reduce((mask, word) => mask | LINE[word], 0));
    for (const k of new Set([...flagged, ...rest])) styled[masks.findIndex((mask) => (bits[k] & mask) === mask)]?.push(k);
    LINE_STYLES.map((style, rank) => [...style, styled[rank]]).reverse().forEach(([key, name, style, own]) => {
      const [x0, y0, x1, y1] = [[x, from], [y, from], [x, to], [y, to]].map(([axis, end]) => own.map((k) => axis[end[k]]));
      const crowded = LINE[key] & faulty && own.length > MOST.rings;
      this.add(name, "segment", { x0, y0, x1, y1 }, crowded ? { ...style, width: 1.3 } : style);
      if (!(LINE[key] & faulty) || crowded) return;
      // A line too short to see gets a ring.
      const short = own.filter((_, k) => Math.hypot(x1[k] - x0[k], y1[k] - y0[k]) < 8 * this.view.pixel);
      this.addMarkers(`${name} ring`, short.map((k) => from[k]), { size: 14, edge: style.color, width: 2 }, true);
    });
  }

  add(name, glyph, data, style, unlisted = false) {
    if (Object.values(data)[0].length) this.marks.push({ name, glyph, data, style, unlisted });
  }

  addCurves(name, curves, style, unlisted) {
    const [xs, ys] = [0, 1].map((axis) => curves.map((curve) => curve.map((point) => point[axis])));
    this.add(name, "multi_line", { xs, ys }, style, unlisted);
  }

  // `style.fill` is a colour, or a function that gives each station's.
  addMarkers(name, rows, style, unlisted) {
    const { x, y } = this.projection, fill = typeof style.fill === "function" ? style.fill : () => style.fill ?? "transparent";
    this.add(name, "scatter", { x: rows.map((i) => x[i]), y: rows.map((i) => y[i]), fill: rows.map(fill) }, style, unlisted);
    this.drawn = this.drawn.concat(rows);
  }

  // The drawn station within a few pixels of a point, if there is one.
  stationAt(across, up) {
    const { x, y } = this.projection, distance = (i) => Math.hypot(x[i] - across, y[i] - up);
    return this.drawn.filter((i) => distance(i) < 10 * this.view.pixel).sort(comparison(distance, 1))[0];
  }

  // `measure` is the figure that colours them, if any.
  addStations(measure) {
    const { bits, id } = this.stations, STATION = this.bits.station, { visible } = this;
    const size = (measure ?? this.measures[0])?.size ?? (() => 0);
    const rows = this.spread(visible, MOST.stations, size);
    const thinned = rows.length < visible.length;
    if (thinned) {
      const which = measure ?? this.measures[0] ? ", each the worst of its area" : "";
      this.notes.unshift(`${whole(rows.length)} of ${whole(visible.length)} stations${which}`);
    }
    const known = measure ? rows.filter((i) => size(i) >= 0) : [], dot = rows.length > 1000 && !measure ? 2 : rows.length > 300 ? 3.5 : 6;
    const others = measure ? rows.filter((i) => !(size(i) >= 0)) : rows;
    this.addMarkers(measure ? "No figure" : "Station", others, { size: dot, fill: measure ? "#aab1b8" : "#30363d" });
    if (known.length) {
      const share = known.length > 100 ? 0.02 : 0, low = quantile(known, size, share), high = quantile(known, size, 1 - share);
      const step = (i) => Math.floor((RAMP.length * (size(i) - low)) / (high - low)) || 0;
      const fill = (i) => RAMP[Math.min(Math.max(step(i), 0), RAMP.length - 1)];
      this.addMarkers("Coloured", known.sort(comparison(size, 1)), { size: dot + 3.5, fill }, true);
      this.ramp = { label: measure.label, low, high, clipped: share > 0 };
    }
    const horizontal = STATION.held_e | STATION.held_n, held = horizontal | STATION.held_u;
    const outlined = (marker, fill, size) => ({ marker, fill, size: rows.length > 300 ? 0.7 * size : size, edge: "black" });
    const special = visible.filter((i) => bits[i]);
    for (const [name, test, marker] of [
      ["Added station", (own) => own & STATION.new, { size: dot + 3, fill: COLOURS.new }],
      ["In a prior", (own) => own & STATION.prior, outlined("diamond", "white", 13)],
      ["Datum station", (own) => own & STATION.datum, outlined("inverted_triangle", "white", 11)],
      ["Held", (own) => (own & held) === held, outlined("triangle", "black", 12)],
      ["Held in plan", (own) => own & horizontal && (own & held) !== held, outlined("triangle", "white", 12)],
      ["Held in height", (own) => (own & held) === STATION.held_u, outlined("square", "white", 9)],
      ["Outlier at a station", (own) => own & STATION.outlier, { size: 18, edge: COLOURS.outlier, width: 2 }],
    ]) {
      this.addMarkers(name, this.spread(special.filter((i) => test(bits[i])), MOST.stations, size), marker);
    }
    if (visible.length <= 4 * MOST.labels) this.addLabels(rows, id);
  }

  // Those that do not cover each other.
  addLabels(rows, id) {
    const { x, y } = this.projection, { pixel } = this.view, kept = [];
    const text = (i) => (id[i].length > 28 ? `${id[i].slice(0, 27)}…` : id[i]);
    const apart = (i, j) => Math.abs(y[i] - y[j]) > 13 * pixel
      || Math.abs(x[i] - x[j]) > (7 * text(x[i] < x[j] ? i : j).length + 8) * pixel;
    for (const i of rows) if (kept.every((j) => apart(i, j))) kept.push(i);
    if (kept.length > MOST.labels) return;
    this.add("Label", "text", { x: kept.map((i) => x[i]), y: kept.map((i) => y[i]), text: kept.map(text) }, {}, true);
  }

  // Of symbols that would lie on top of each other, the largest.
  uncrowded(rows, size) {
    const { x, y } = this.projection, kept = [], near = 12 * this.view.pixel;
    for (const i of rows.sort(comparison(size, -1))) {
      if (kept.every((j) => Math.abs(x[i] - x[j]) > near || Math.abs(y[i] - y[j]) > near)) kept.push(i);
    }
    return kept;
  }

  // Draws each of the named `shapes`, given in east and north, at one scale that leaves room between neighbours.
  addSymbols(shapes, plural, size, color, enlargement, unit = this.units.small) {
    const all = this.visible.filter((i) => size(i) > 0), rows = this.uncrowded(this.spread(all, MOST.symbols, size), size);
    if (!rows.length) return;
    if (rows.length < all.length) this.notes.push(`the largest ${plural} where they would overlap`);
    const { pixel } = this.view, { x, y } = this.projection;
    const [across, up] = [x, y].map((axis) => extent(rows.map((i) => axis[i])));
    const covered = ((across[1] - across[0]) / pixel + 60) * ((up[1] - up[0]) / pixel + 60);
    const room = Math.min(Math.max(0.36 * Math.sqrt(covered / rows.length), 8), 45);
    const pixels = (enlargement * room) / Math.max(quantile(rows, size, 0.9), quantile(rows, size, 1) / 4);
    Object.entries(shapes).forEach(([name, shape], k) => {
      const curves = rows.map((i) => {
        const north = this.projection.north(i), scale = pixels * pixel;
        const cos = scale * Math.cos(north), sin = scale * Math.sin(north);
        return shape(i, pixels).map(([e, n]) => [x[i] + e * cos + n * sin, y[i] - e * sin + n * cos]);
      });
      this.addCurves(name, curves.filter((curve) => curve.length), { color, width: k ? 0.8 : 1.3 });
    });
    const length = roundDown(80 / pixels);
    this.scales.push({ text: `${+length.toPrecision(1)} ${unit}, ${plural}`, pixels: length * pixels, color });
  }

  addEllipses(enlargement) {
    const { ellipse_major: major, ellipse_minor: minor, ellipse_azimuth: azimuth } = this.stations;
    if (!azimuth) return;
    const shapes = { "Standard ellipse (1σ)": (i) => ellipseOutline(major[i], minor[i], azimuth[i]) };
    this.addSymbols(shapes, "ellipses", (i) => major[i], COLOURS.ellipse, enlargement);
  }

  addShifts(prefix, enlargement) {
    const east = (i) => this.stations[`${prefix}_e`]?.[i] || 0, north = (i) => this.stations[`${prefix}_n`]?.[i] || 0;
    const shapes = { "Horizontal shift": (i, pixels) => arrowOutline(east(i), north(i), pixels) };
    this.addSymbols(shapes, "shifts", (i) => Math.hypot(east(i), north(i)), COLOURS.shift, enlargement);
  }

  // Each arrow has its ellipse at its tip.
  addVelocities(enlargement) {
    const { ve, vn, v_ellipse_major: major, v_ellipse_minor: minor, v_ellipse_azimuth: azimuth } = this.stations;
    const east = (i) => ve?.[i] || 0, north = (i) => vn?.[i] || 0, spread = (i) => major?.[i] || 0;
    const shapes = {
      Velocity: (i, pixels) => arrowOutline(east(i), north(i), pixels),
      "Its standard ellipse (1σ)": (i) => (spread(i)
        ? ellipseOutline(major[i], minor[i], azimuth[i]).map(([e, n]) => [east(i) + e, north(i) + n]) : []),
    };
    this.addSymbols(shapes, "velocities", (i) => Math.hypot(east(i), north(i)) + spread(i), COLOURS.velocity, 1.5 * enlargement, "mm/year");
  }

  // A halo on the chosen stations, and on the line between them.
  addChosen(rows) {
    const halo = "#f0b40080", points = rows.map((i) => this.point(i));
    this.addCurves("Chosen line", points.slice(1).map((point) => [points[0], point]), { color: halo, width: 9 }, true);
    this.addMarkers("Chosen", rows, { size: 24, fill: halo, edge: "#7a5b00" }, true);
  }
}
