// Sortable tables. Text reaches the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);
const whole = (count) => count.toLocaleString("en");
const naturally = new Intl.Collator("en", { numeric: true }).compare;

function fixed(value, decimals = 4) {
  return Number.isNaN(value) ? "" : value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "");
}

// As 12°03'04.50". `sides` are the letters for plus and minus, such as "NS".
function sexagesimal(degrees, decimals, sides) {
  if (Number.isNaN(degrees)) return "";
  const second = 10 ** decimals, scaled = Math.round(Math.abs(degrees) * 3600 * second), minutes = Math.floor(scaled / (60 * second));
  const seconds = ((scaled % (60 * second)) / second).toFixed(decimals).padStart(decimals + 3, "0"), negative = degrees < 0 && scaled > 0;
  const text = `${Math.floor(minutes / 60)}°${String(minutes % 60).padStart(2, "0")}'${seconds}"`;
  return sides ? text + sides[+negative] : (negative ? "-" : "") + text;
}

// On paper a list has all its rows, up to this many.
const MOST_PRINTED = 1000;
for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
  addEventListener(event, () => document.querySelectorAll(".list").forEach((list) => list.refill(printing)));
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Calls `sort(column, sign)` when a heading is clicked: text first upwards, numbers downwards.
function sortOnClick(headings, sort) {
  headings.forEach((heading, column) => {
    heading.tabIndex = 0;
    heading.onkeydown = (event) => event.key === "Enter" && heading.click();
    heading.onclick = () => {
      const before = heading.getAttribute("aria-sort");
      const upwards = before ? before === "descending" : heading.classList.contains("text");
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", upwards ? "ascending" : "descending");
      sort(column, upwards ? 1 : -1);
    };
  });
}

// A blank goes last, whichever way the sort runs.
function comparison(key, sign, isText) {
  if (isText) return (a, b) => !key(a) - !key(b) || sign * naturally(key(a), key(b));
  return (a, b) => Number.isNaN(key(a)) - Number.isNaN(key(b)) || sign * (key(a) - key(b)) || 0;
}

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  sortOnClick(headings, (column, sign) => {
    const isText = headings[column].classList.contains("text"), text = (row) => row.cells[column].textContent;
    const key = isText ? text : (row) => parseFloat(text(row).replaceAll(",", ""));
    body.append(...[...body.rows].sort(comparison(key, sign, isText)));
  });
}

// The first `count` rows in order, without sorting hundreds of thousands.
function firstInOrder(rows, compare, count) {
  let kept = [], last;
  const trim = () => (kept = kept.sort(compare).slice(0, count));
  for (const row of rows) {
    if (last !== undefined && compare(row, last) >= 0) continue;
    if (kept.push(row) >= 2 * count + 200) last = trim().at(-1);
  }
  return trim();
}

// A column is {title, text(row)}, with `size(row)` to sort by if it holds numbers, and perhaps `hint` and `cell(row)`.
function showList(container, columns, rows, { sortBy, pick, mark = () => "", shown = 15 }) {
  const headings = columns.map((column) =>
    element("th", { className: column.size ? "" : "text", title: column.hint ?? "" }, column.title));
  const body = element("tbody"), count = element("span", { className: "aside" });
  const more = element("button", {}, "Show more");
  let compare;
  const cell = (column, row) => element(
    "td",
    column.size ? {} : { className: column.long ? "text long" : column.text(row).length > 19 ? "text wide" : "text", title: column.text(row) },
    column.cell ? column.cell(row) : column.text(row),
  );
  const fill = (printing) => {
    body.replaceChildren(...firstInOrder(rows, compare, printing ? Math.max(shown, MOST_PRINTED) : shown).map((row) => element(
      "tr",
      { className: `pick ${mark(row)}`, onclick: () => pick(row) },
      ...columns.map((column) => cell(column, row)),
    )));
    count.textContent = rows.length ? `${whole(body.rows.length)} of ${whole(rows.length)} rows ` : "None.";
    if (printing && body.rows.length < rows.length) count.append("(bignet report --listing prints them all)");
    more.hidden = shown >= rows.length;
  };
  more.onclick = () => {
    shown += 100;
    fill();
  };
  sortOnClick(headings, (k, sign) => {
    compare = comparison(columns[k].size ?? columns[k].text, sign, !columns[k].size);
    fill();
  });
  const table = element("table", { className: "figures" }, element("thead", {}, element("tr", {}, ...headings)), body);
  container.replaceChildren(element("div", { className: "list", refill: fill }, table), element("p", {}, count, more));
  headings[Math.max(columns.indexOf(sortBy), 0)].click();
}
