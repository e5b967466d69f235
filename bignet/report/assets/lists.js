// The lists of stations and observations, the search, and the card of one station.

// The figures by which stations are judged: each is a column, a colouring of the map and a line of its tooltip.
function stationMeasures(stations, units) {
  const measures = [];
  const add = (name, title, hint, parts, unit = ` (${units.small})`) => {
    const columns = parts.map((part) => stations[part]).filter(Boolean);
    if (!columns.length) return;
    const [a, b, c] = columns, decimals = stations.decimals[parts.find((part) => stations[part])];
    const length = (i) => (Number.isNaN(a[i]) && Number.isNaN(b[i]) && !(c && c[i] === c[i])
      ? NaN : Math.sqrt((a[i] || 0) ** 2 + (b[i] || 0) ** 2 + ((c && c[i]) || 0) ** 2));
    const size = b ? length : (i) => Math.abs(a[i]), nonzero = columns.some((column) => column.some(Boolean));
    const text = (i) => fixed(b ? size(i) : a[i], decimals);
    if (nonzero) measures.push({ name, title, hint, size, text, nonzero, label: title + unit });
  };
  add("pu_horizontal", "Horizontal 95%", "The radius of 95% positional uncertainty", ["pu_horizontal"]);
  add("ellipse_major", "Ellipse major", "The standard ellipse's semi-major axis", ["ellipse_major"]);
  add("pu_vertical", "Vertical 95%", "95% uncertainty of the height", ["pu_vertical"]);
  add("sd_u", "Height sd", "The height's standard deviation", ["sd_u"]);
  add("total_pu_horizontal", "Total horizontal 95%", "With the type B uncertainty added", ["total_pu_horizontal"]);
  add("total_pu_vertical", "Total vertical 95%", "With the type B uncertainty added", ["total_pu_vertical"]);
  add("largest_w", "Largest |w|", "Among the observations at this station", ["largest_w"], "");
  add("moved", "Moved", "From the earlier result, in three dimensions", ["moved_e", "moved_n", "moved_u"]);
  add("moved_u", "Moved up", "From the earlier result", ["moved_u"]);
  add("shift", "Shift in plan", "From the input coordinates", ["shift_e", "shift_n"]);
  add("shift_u", "Shift up", "From the input coordinates", ["shift_u"]);
  add("speed", "Speed in plan", "The horizontal velocity", ["ve", "vn"], " (mm/year)");
  add("vu", "Velocity up", "The vertical velocity", ["vu"], " (mm/year)");
  return measures;
}

class Lists {
  constructor(report) {
    Object.assign(this, report);
    this.observationColumns = this.columnsOfObservations();
  }

  figure(name, i) {
    return this.stations[name] ? fixed(this.stations[name][i], this.stations.decimals[name]) : "";
  }

  // Each coordinate that the stations have, as {title, label, unit, size, text}.
  coordinates() {
    const { stations, units } = this, spare = units.length === "m" ? 0 : 2;
    const scaled = (name, label, unit, size = 1) => (
      { name, label, unit, text: (i) => fixed(stations[name][i] / size, stations.decimals[name] - spare) });
    const length = (name, label) => scaled(name, label, ` ${units.length}`, units.metres);
    const angle = (name, label, sides) => (units.angle === "dms"
      ? { name, label, unit: "", text: (i) => sexagesimal(stations[name][i], 5, sides) } : scaled(name, label, "°"));
    return [
      ...["easting", "northing"].map((name) => scaled(name, name, ` ${units.grid}`)),
      ...[..."xyz"].map((name) => length(name, name)),
      length("orthometric_height", "orthometric height"),
      angle("lat", "latitude", "NS"),
      angle("lon", "longitude", "EW"),
      length("h", "ellipsoidal height"),
      length("geoid", "geoid"),
    ].filter(({ name }) => stations[name]?.some((value) => value === value)).map((each) => ({
      ...each,
      title: (each.label.length > 1 ? each.label[0].toUpperCase() + each.label.slice(1) : each.label) + (each.unit && ` (${each.unit.trim()})`),
      size: (i) => stations[each.name][i],
    }));
  }

  showCoordinates() {
    const { stations } = this, columns = [
      { title: "Station", text: (i) => stations.id[i], cell: (i) => this.link(i) },
      { title: "Role", text: (i) => (stations.bits[i] ? this.role(i) : "") },
      ...this.coordinates(),
      ...(stations.description ? [{ title: "Description", text: (i) => stations.description[i] ?? "", long: true }] : []),
    ];
    showList(byId("coordinate-list"), columns, rowsWhere(stations.count, () => true), { pick: (i) => this.chooseStation(i, true) });
  }

  role(i) {
    const own = this.stations.bits[i], STATION = this.bits.station;
    const held = [..."enu"].filter((letter) => own & STATION[`held_${letter}`]).join("");
    const roles = [held && `held ${held}`, own & STATION.new && "added", own & STATION.prior && "in a prior", own & STATION.datum && "datum"];
    return roles.filter(Boolean).join(", ");
  }

  link(i) {
    if (i < 0) return "";
    const onclick = (event) => {
      event.stopPropagation();
      this.chooseStation(i, true);
    };
    return element("span", { className: "station", onclick }, this.stations.id[i]);
  }

  showStations() {
    const { stations, measures } = this;
    const number = (name, title, hint) => (stations[name]
      ? [{ title, hint, size: (i) => stations[name][i], text: (i) => this.figure(name, i) }] : []);
    const ellipse = [...number("ellipse_minor", "Ellipse minor"), ...number("ellipse_azimuth", "Azimuth (°)", "Of the major axis")];
    const columns = [
      { title: "Station", text: (i) => stations.id[i], cell: (i) => this.link(i) },
      { title: "Role", text: (i) => (stations.bits[i] ? this.role(i) : "") },
      ...number("observations", "Observations"),
      ...measures.flatMap((measure) => (measure.name === "ellipse_major" ? [measure, ...ellipse] : [measure])),
    ];
    const options = { sortBy: measures[0], pick: (i) => this.chooseStation(i, true) };
    showList(byId("station-list"), columns, rowsWhere(stations.count, () => true), options);
  }

  columnsOfObservations() {
    const table = this.observations, { units } = this, LINE = this.bits.line, kind = (k) => this.kinds[table.kind[k]];
    const has = (name) => table[name].some((value) => value === value);
    // To the digit that shows two or three of the observation's sigma.
    const decimals = (k) => Math.min(Math.max(1 - Math.floor(Math.log10(table.sigma[k]) + 1e-6), kind(k).angular ? 2 : units.small_decimals), 6);
    const rate = (k) => (kind(k).name.startsWith("velocity") ? "/yr" : "");
    const unit = (k) => (!kind(k).angular ? ` ${units.small}${rate(k)}` : units.angle === "gon" ? " mgon" : "″");
    const number = (name, title, hint, text) => ({
      title, hint, size: (k) => Math.abs(table[name][k]), text: (k) => (Number.isNaN(table[name][k]) ? "" : text(table[name][k], k)),
    });
    const small = (value, k) => fixed(value, decimals(k)) + unit(k);
    const end = (name, title) => ({ title, text: (k) => this.stations.id[table[name][k]] ?? "", cell: (k) => this.link(table[name][k]) });
    const observed = (value, k) => {
      if (!kind(k).angular) return `${fixed(value / units.metres, decimals(k) + 4 - units.small_decimals)} ${units.length}${rate(k)}`;
      if (units.angle === "dms") return sexagesimal(value, decimals(k));
      const inGon = units.angle === "gon" && !kind(k).name.endsWith("itude");
      return inGon ? `${fixed(value / 0.9, decimals(k) + 3)} gon` : `${fixed(value, decimals(k) + 4)}°`;
    };
    // What was set aside may have no w, and must not sink to the end for that.
    const badness = (k) => Math.abs(table.bits[k] & LINE.aside && Number.isNaN(table.w[k]) ? table.residual[k] / table.sigma[k] : table.w[k]);
    const remark = (k) => [
      table.bits[k] & LINE.new && "added",
      table.bits[k] & LINE.off && "switched off",
      table.bits[k] & LINE.outlier && (Math.abs(table.w[k]) > this.critical - 0.005 ? "outlier" : "part of an outlying vector"),
      table.reason?.[k],
      table.bits[k] & LINE.unchecked && "unchecked",
    ].filter(Boolean).join("; ");
    return [
      { title: "Observation", text: (k) => table.id[k] },
      { title: "Type", text: (k) => `${kind(k).name} ${table.component[k]}`.trim() },
      end("from", "From"),
      table.back.some((i) => i >= 0) && end("back", "Back"),
      end("to", "To"),
      table.group.some(Boolean) && { title: "Group", text: (k) => table.group[k] ?? "" },
      number("observed", "Observed", "", observed),
      number("sigma", "Sigma", "", small),
      number("residual", "Residual", "Adjusted less observed; sorted by size", small),
      { ...number("w", "w", "Baarda's test; sorted by size", (value) => fixed(value, 2)), size: badness },
      has("w_local") && number("w_local", "w (enu)", "A vector's test in east, north or up, on its rows x, y and z",
        (value, k) => `${{ x: "e", y: "n", z: "u" }[table.component[k]] ?? ""} ${fixed(value, 2)}`),
      number("redundancy", "Redundancy", "From 0, not checked, to 1, fully checked", (value) => fixed(value, 2)),
      number("mdb", "MDB", "Minimal detectable bias", small),
      has("external") && number("external", "Effect", "External reliability", (value) => `${fixed(value, units.small_decimals + (value < units.per_metre / 1000))} ${units.small}`),
      { title: "Remark", text: remark, long: true },
    ].filter(Boolean);
  }

  listObservations(container, rows) {
    const { bits, from, to, back } = this.observations, LINE = this.bits.line;
    showList(container, this.observationColumns, rows, {
      sortBy: this.observationColumns.find((column) => column.title === (this.planned ? "Effect" : "w")),
      mark: (k) => ["outlier", "aside", "off"].find((name) => bits[k] & LINE[name]) ?? "",
      pick: (k) => {
        const ends = [from[k], to[k], back[k]].filter((i) => i >= 0);
        this.showCard(ends[0]);
        this.map.show(ends, ends.length > 1 ? ends : this.neighbours(ends[0]));
        byId("network").scrollIntoView();
      },
    });
  }

  showObservations() {
    const { count, bits } = this.observations, LINE = this.bits.line, select = byId("observation-filter");
    const choices = [
      ["All", () => true],
      ["Outliers", (k) => bits[k] & LINE.outlier],
      ["Set aside or down-weighted", (k) => bits[k] & LINE.aside],
      ["Unchecked", (k) => bits[k] & LINE.unchecked],
      ["Added by this update", (k) => bits[k] & LINE.new],
      ["Switched off", (k) => bits[k] & LINE.off],
    ].map(([name, test]) => [name, rowsWhere(count, test)]).filter(([, rows], k) => rows.length || !k);
    choices.forEach(([name]) => select.add(new Option(name)));
    select.onchange = () => this.listObservations(byId("observation-list"), choices[select.selectedIndex][1]);
    select.onchange();
  }

  // The station, and the nearest few that it is joined to.
  neighbours(i) {
    const { from, to, count } = this.lines, { x, y } = this.projection;
    const others = Array.from(rowsWhere(count, (k) => from[k] === i || to[k] === i), (k) => from[k] + to[k] - i);
    const distance = (j) => Math.hypot(x[j] - x[i], y[j] - y[i]);
    return [i, ...others.sort(comparison(distance, 1)).slice(0, 6)];
  }

  chooseStation(i, go) {
    this.showCard(i);
    if (go) byId("network").scrollIntoView();
    return this.map.show([i], go && this.neighbours(i));
  }

  showCard(i) {
    const { stations, observations: { count, from, to, back, id } } = this;
    const listed = (parts, unit) => parts.filter(([name]) => this.figure(name, i))
      .map(([name, label, own]) => `${label} ${this.figure(name, i)}${own ?? unit}`).join(",  ");
    const small = ` ${this.units.small}`;
    const vector = (prefix, unit = small) => listed(["east", "north", "up"].map((word) => [prefix + word[0], word]), unit);
    const adjusted = this.coordinates().filter(({ text }) => text(i)).map(({ label, text, unit }) => `${label} ${text(i)}${unit}`);
    const facts = [
      ["Description", stations.description?.[i]],
      ["Adjusted", adjusted.join(",  ")],
      ["Role", this.role(i)],
      ["Precision (1σ)", listed([["ellipse_major", "ellipse major"], ["ellipse_minor", "minor"], ["ellipse_azimuth", "azimuth", "°"], ["sd_u", "height"]], small)],
      ["Uncertainty (95%)", listed([["pu_horizontal", "horizontal"], ["pu_vertical", "vertical"]], small)],
      ["With type B (95%)", listed([["total_pu_horizontal", "horizontal"], ["total_pu_vertical", "vertical"]], small)],
      ["Velocity", vector("v", " mm/year")],
      ["Its precision (1σ)", vector("sd_v", " mm/year")],
      ["From the earlier result", vector("moved_")],
      ["From the input", vector("shift_")],
    ].filter(([, text]) => text).map(([topic, text]) => element("tr", {}, element("th", {}, topic), element("td", {}, text)));
    const rows = rowsWhere(count, (k) => from[k] === i || to[k] === i || back[k] === i), list = element("div");
    const held = new Set(Array.from(rows, (k) => id[k])).size, all = stations.observations[i];
    if (rows.length) this.listObservations(list, rows);
    const missing = held < all
      ? element("p", { className: "notice" }, `This file holds ${held} of its ${all} observations. All are in observations.parquet.`) : "";
    const heading = element("h3", {}, stations.id[i]), history = historyPanels(this, i, rows);
    byId("station").replaceChildren(heading, element("table", { className: "facts" }, ...facts), history, missing, list);
    byId("station").hidden = false;
  }

  // The exact id first, then ids that begin with the text, then ids that contain it, in either case.
  find(text) {
    const { id, count } = this.stations, wanted = text.trim().toLowerCase();
    const lower = (this.lowerCase ??= id.map((name) => name.toLowerCase()));
    const rows = rowsWhere(count, (i) => lower[i].includes(wanted));
    const rank = (i) => (id[i] === text ? 0 : lower[i].startsWith(wanted) ? 1 : 2);
    const compare = (a, b) => rank(a) - rank(b) || id[a].length - id[b].length || (id[a] < id[b] ? -1 : 1);
    return { first: firstInOrder(rows, compare, 10), count: rows.length };
  }

  setUpSearch() {
    const input = byId("search"), matches = byId("matches"), { id, count, total } = this.stations;
    const choose = (i) => {
      matches.hidden = true;
      this.chooseStation(i, true);
    };
    input.oninput = () => {
      matches.hidden = !input.value;
      if (matches.hidden) return;
      const found = this.find(input.value), rest = found.count - found.first.length;
      const none = count < total ? `Not among the ${whole(count)} stations in this file` : "No such station";
      matches.replaceChildren(
        ...found.first.map((i) => element("button", { onclick: () => choose(i) }, id[i])),
        found.count && !rest ? "" : element("small", {}, rest ? `and ${whole(rest)} more` : none),
      );
    };
    input.onkeydown = (event) => {
      if (event.key === "Enter" && input.value) matches.querySelector("button")?.click();
      if (event.key === "Escape") matches.hidden = true;
    };
    addEventListener("click", (event) => (matches.hidden ||= event.target !== input));
    for (const link of document.querySelectorAll("#verdict .station, #changes .station")) {
      link.onclick = () => id.includes(link.textContent) && choose(id.indexOf(link.textContent));
    }
  }
}
