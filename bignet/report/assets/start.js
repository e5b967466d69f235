// Brings the page to life.

async function start() {
  const data = JSON.parse(byId("data").textContent);
  const [stations, lines, observations] = await Promise.all([data.stations, data.lines, data.observations].map(unpack));
  const from = new Int32Array(lines.from), to = new Int32Array(lines.step);
  for (let k = 0; k < lines.count; k++) to[k] += from[k];
  const report = {
    stations,
    observations,
    lines: { count: lines.count, total: lines.total, from, to, bits: new Uint8Array(lines.bits) },
    measures: stationMeasures(stations, data.units),
    units: data.units,
    chart: data.chart,
    kinds: data.kinds,
    bits: data.bits,
    planned: data.planned,
    critical: data.critical_w,
  };
  byId("trouble").hidden = true;
  report.map = new NetworkMap(report, (i) => lists.chooseStation(i, false));
  const lists = new Lists(report);
  lists.setUpSearch();
  lists.showObservations();
  lists.showStations();
  lists.showCoordinates();
  document.querySelectorAll("table.sortable").forEach(makeSortable);
  await report.map.ready;
  report.histogram = await setUpHistogram(data);
  return report;
}

const started = start();
started.catch((error) => {
  byId("trouble").textContent = `The map and the lists could not be drawn. They need a browser of 2023 or later. (${error})`;
  byId("trouble").hidden = false;
});
