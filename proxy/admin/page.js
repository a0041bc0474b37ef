// Keeps the page current. Markup comes only from the server, which escapes; names go in as text.

const POINTS = 60; // of each chart
const AVERAGED = 5; // points behind each figure
const MAX_ROWS = 25;
const [WIDTH, HEIGHT] = [180, 28];

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);

function element(name, attributes, ...children) {
  const isDrawn = ["svg", "polyline", "polygon"].includes(name);
  const node = document.createElementNS(`http://www.w3.org/${isDrawn ? "2000/svg" : "1999/xhtml"}`, name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

function parsed(markup) {
  const template = document.createElement("template");
  template.innerHTML = markup;
  return [...template.content.childNodes];
}

// Changes only what differs, so that focus, selection and scrolling stay.
function patch(parent, wanted) {
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, at) => {
    const old = present[at];
    if (!old) return parent.append(node);
    if (old.isEqualNode(node)) return;
    if (old.nodeName !== node.nodeName || !node.attributes) return old.replaceWith(node);
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) old.setAttribute(name, value);
    patch(old, [...node.childNodes]);
  });
}

// Traffic. A point is what happened between two reports.

let series = new Map();
let last = null;

function record(report) {
  if (report.time === last?.time) return;
  // Totals jump when a worker comes or goes.
  const follows = last !== null && report.sources === last.sources;
  const seconds = follows ? report.time - last.time : 0;
  const next = new Map();
  for (const row of report.traffic) {
    const key = JSON.stringify([row.listener, row.method, row.filter]);
    const before = series.get(key);
    const points = before?.points ?? [];
    const buckets = row.buckets.map((count, at) => count - (before?.buckets[at] ?? 0));
    if (follows && (before || last.isWhole) && buckets.every((count) => count >= 0)) {
      const errors = Object.entries(row.errors).map(([name, n]) => [name, n - (before?.errors[name] ?? 0)]);
      points.push({ seconds, buckets, calls: sum(buckets), errors: errors.filter(([, n]) => n > 0) });
    }
    next.set(key, { ...row, points: points.slice(-POINTS) });
  }
  [series, last] = [next, report];
}

// Interpolated within its bucket, as Prometheus does.
function quantile(buckets, share) {
  let rank = share * sum(buckets);
  if (!rank) return null;
  for (const [at, bound] of last.bounds.entries()) {
    const lower = last.bounds[at - 1] ?? 0;
    if (rank <= buckets[at]) return lower + ((bound - lower) * rank) / buckets[at];
    rank -= buckets[at];
  }
  return last.bounds.at(-1);
}

function chart(tone, least, ...lines) {
  const top = Math.max(least, ...lines.flat());
  const shapes = lines.flatMap((values, layer) => {
    const x = (at) => (WIDTH - ((values.length - 1 - at) * WIDTH) / Math.max(lines[0].length - 1, 10)).toFixed(1);
    const y = (value) => (HEIGHT - 1 - (value / top) * (HEIGHT - 4)).toFixed(1);
    const points = values.map((value, at) => `${x(at)},${y(value ?? 0)}`).join(" ");
    const area = `${x(0)},${HEIGHT} ${points} ${WIDTH},${HEIGHT}`;
    const line = element("polyline", { points, class: layer ? "faint" : "" });
    return layer ? [line] : [element("polygon", { points: area }), line];
  });
  return element("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", class: tone }, ...shapes);
}

const figure = (n) => n.toLocaleString("en", n < 100 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 });
const duration = (s) => (s === null ? "–" : s < 1 ? `${figure(s * 1000)} ms` : `${figure(s)} s`);
const errorsIn = (points) => sum(points.flatMap((point) => point.errors.map(([, count]) => count)));
const callsIn = (points) => sum(points.map((point) => point.calls));

function commonestError(points) {
  const counts = new Map();
  for (const [name, n] of points.flatMap((point) => point.errors)) counts.set(name, (counts.get(name) ?? 0) + n);
  return [...counts].sort((a, b) => b[1] - a[1])[0]?.[0] ?? "";
}

function trafficRow({ listener, method, points }) {
  const recent = points.slice(-AVERAGED);
  const [calls, errors] = [callsIn(recent), errorsIn(recent)];
  const buckets = [...last.bounds, Infinity].map((_, at) => sum(recent.map((point) => point.buckets[at])));
  const cell = (kind, drawing, text, note = "") =>
    element("td", { class: kind }, element("div", {}, drawing, element("span", {}, text), element("small", {}, note)));
  const quantiles = (share) => points.map((point) => quantile(point.buckets, share));
  return element(
    "tr",
    { class: method ? "method" : "total" },
    element("td", {}, method || listener),
    cell(
      "rate",
      chart("accent", 1, points.map((point) => point.calls / point.seconds)),
      recent.length ? figure(calls / sum(recent.map((point) => point.seconds))) : "–",
    ),
    cell(
      errors ? "failures some" : "failures",
      chart(errorsIn(points) ? "bad" : "quiet", 0.1, points.map((point) => errorsIn([point]) / (point.calls || 1))),
      calls ? `${figure(Math.min(100, (100 * errors) / calls))}%` : "–",
      commonestError(recent),
    ),
    cell(
      "latency",
      chart("time", 0.001, quantiles(0.5), quantiles(0.99)),
      duration(quantile(buckets, 0.5)),
      calls ? duration(quantile(buckets, 0.99)) : "",
    ),
  );
}

function drawTraffic() {
  const isUsed = (row) => (row.method === "(other)" ? callsIn(row.points) : sum(row.buckets));
  const rows = [...series.values()].filter((row) => !row.method || isUsed(row));
  const busiest = rows.toSorted((a, b) => callsIn(b.points) - callsIn(a.points));
  const shown = new Set(busiest.slice(0, MAX_ROWS));
  patch(byId("traffic").querySelector("tbody"), rows.filter((row) => shown.has(row)).map(trafficRow));
  const leftOut = rows.length - shown.size;
  byId("traffic").querySelector("p").textContent = leftOut ? `${leftOut} quieter ones are not shown.` : "";
}

// Updates.

let aimedAt = -Infinity; // rows must not move under a pointer that is about to click
byId("refusals").addEventListener("pointermove", () => (aimedAt = performance.now()));
let heardAt = new Date();

function offerListeners(names) {
  const menu = document.querySelector("select");
  const chosen = menu.value;
  patch(menu, names.map((name) => element("option", { value: name }, name)));
  if (names.includes(chosen)) menu.value = chosen;
}

async function update() {
  let wait = 2;
  try {
    const response = await fetch("live", { signal: AbortSignal.timeout(20000) });
    if (!response.ok) throw new Error(response.statusText);
    const report = await response.json();
    record(report);
    drawTraffic();
    offerListeners(report.listeners);
    for (const [id, markup] of Object.entries(report.parts)) {
      if (id !== "refusals" || performance.now() - aimedAt > 1500) patch(byId(id), parsed(markup));
    }
    [wait, heardAt] = [report.wait, new Date()];
    document.body.classList.remove("stale");
    byId("pulse").textContent = "";
  } catch {
    document.body.classList.add("stale");
    byId("pulse").textContent = `No answer since ${heardAt.toISOString().slice(11, 19)} UTC`;
  }
  setTimeout(update, wait * 1000);
}

// Explanations arrive in place, so that the charts keep their past.

async function explain(event, query, options) {
  event.preventDefault();
  const place = byId("answer");
  try {
    const response = await fetch(`answer${query}`, options);
    if (!response.ok) throw new Error(response.statusText);
    place.replaceChildren(...parsed(await response.text()));
  } catch (error) {
    place.replaceChildren(element("pre", {}, `No answer: ${error.message}`));
  }
  place.scrollIntoView({ block: "nearest" });
}

document.querySelector("form").addEventListener("submit", (event) => {
  explain(event, "", { method: "POST", body: new URLSearchParams(new FormData(event.target)) });
});
byId("refusals").addEventListener("click", (event) => {
  const link = event.target.closest("tr")?.querySelector("a");
  if (link && !event.ctrlKey && !event.metaKey) explain(event, link.search);
});

update();
