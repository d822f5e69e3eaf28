"use strict";
// Whatever comes from the server is put in as text, never as markup.

const POLL_MS = 1000;
const RATE_POINTS = 120;
const CURVE_POINTS = 50;
const REASONS = { unreadable: "Unreadable", target: "No usable target", key: "No usable key", other: "Other" };
const byId = (id) => document.getElementById(id);
const rates = [];
let token = sessionStorage.getItem("token");
let latest = null;
let latestAt = 0;
let shownColumns = "";

async function call(path, body) {
  const headers = { "content-type": "application/json" };
  if (token) headers.authorization = `Bearer ${token}`;
  const request = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const reply = await fetch(path, { headers, ...request });
  const result = await reply.json();
  if (!reply.ok) throw Object.assign(new Error(result.error), { status: reply.status });
  return result;
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

const whole = (value) => Math.round(value).toLocaleString("en");
const percent = (value) => (value == null ? "–" : `${+(100 * value).toFixed(1)}%`);
function number(value, digits = 4) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size >= 1e9 || size < 1e-4)) return value.toExponential(1);
  return size >= 1000 ? whole(value) : String(+value.toPrecision(digits));
}

// Round values that cover the range from low to high.
function ticks(low, high) {
  const rough = (high - low || Math.abs(high) || 1) / 4;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.floor(low / step + 1e-9);
  const count = Math.max(1, Math.ceil(high / step - 1e-9) - first);
  return Array.from({ length: count + 1 }, (_, index) => (first + index) * step);
}

function plot(id, series, { format = number, include = [], aim = null, label, past = [], band = [] }) {
  const svg = byId(id);
  const { width, height } = svg.getBoundingClientRect();
  const points = series.filter(([, y]) => y != null);
  if (!points.length) {
    const middle = { x: width / 2, y: height / 2, "text-anchor": "middle" };
    return svg.replaceChildren(shape("text", middle, "nothing to show yet"));
  }
  const ys = [...[...points, ...past, ...band].map(([, y]) => y), ...include];
  const marks = ticks(Math.min(...ys), Math.max(...ys));
  const [left, right, top, bottom] = [52, width - 4, 8, height - 22];
  const [start, end] = [(past[0] ?? points[0])[0], points.at(-1)[0]];
  const across = (x) => left + (right - left) * (end > start ? (x - start) / (end - start) : 1);
  const up = (y) => bottom - ((bottom - top) * (y - marks[0])) / (marks.at(-1) - marks[0]);
  const rule = (y, kind) => shape("line", { x1: left, x2: right, y1: up(y), y2: up(y), class: kind });
  const path = (pairs) => pairs.map(([x, y]) => `${across(x)},${up(y)}`).join(" ");
  svg.replaceChildren(
    ...marks.flatMap((y) => [
      rule(y, "rule"),
      shape("text", { x: left - 6, y: up(y) + 4, "text-anchor": "end" }, format(y)),
    ]),
    ...(aim == null ? [] : [rule(aim, "aim")]),
    ...(band.length ? [shape("polygon", { points: path(band) }), shape("polyline", { points: path(past), class: "past" })] : []),
    shape("polyline", { points: path([points[0], ...points]) }),
    shape("text", { x: left, y: height - 4 }, end > start ? label(start) : ""),
    shape("text", { x: right, y: height - 4, "text-anchor": "end" }, label(end)),
  );
}

// Short windows are noisy, so neighbours are averaged. The newest group is always a full one.
function pooled(history, pick, power = 1) {
  const size = Math.ceil(history.length / CURVE_POINTS);
  const series = [];
  for (let end = history.length; end >= size && end > 0; end -= size) {
    const group = history.slice(end - size, end).filter((point) => pick(point) != null);
    const total = (weigh) => group.reduce((sum, point) => sum + point.window * weigh(point), 0);
    const mean = (total((point) => pick(point) ** power) / total(() => 1)) ** (1 / power);
    if (Number.isFinite(mean)) series.unshift([history[end - 1].rows, mean]);
  }
  return series;
}

function drawCharts(status) {
  const classes = status.task === "classification";
  const clock = (time) => new Date(1000 * time).toLocaleTimeString();
  const times = new Map(status.history.map((point) => [point.rows, point.time]));
  const label = (rows) => `row ${whole(rows)}, ${clock(times.get(rows))}`;
  // The last window may hold too few rows to mean anything.
  const history = status.history.filter((point) => 2 * point.window >= status.history[0].window);
  const series = (pick, power) => pooled(history, pick, power);
  byId("error-title").textContent = classes ? "Error rate" : "Error (RMSE)";
  byId("coverage-title").textContent = classes ? "Log loss" : "Coverage of the 95% interval";
  if (classes) {
    plot("error", series((point) => 1 - point.accuracy), { label, format: percent, include: [0] });
    plot("coverage", series((point) => point.log_loss), { label, include: [0] });
  } else {
    plot("error", series((point) => point.rmse, 2), { label, include: [0] });
    const scale = { format: percent, include: [0.9, 1], aim: 0.95 };
    plot("coverage", series((point) => point.coverage), { label, ...scale });
  }
  plot("throughput", rates, { label: clock, include: [0, 4] });
  const scale = { format: (value) => number(value, 5), include: [0.996, 1] };
  plot("forgetting", status.history.map((point) => [point.rows, point.forgetting]), { label, ...scale });
}

async function drawForecast({ learner }) {
  byId("forecast-card").hidden = !learner.step;
  if (!learner.step) return;
  const steps = Math.min(200, Math.max(12, 2 * Math.round(learner.periods[0] ?? 0)));
  const [own] = (await call(`forecast?steps=${steps}&past=${3 * steps}&limit=1`)).series;
  const place = (time) => (typeof time === "string" ? Date.parse(time) : time);
  const texts = new Map([...own.past.map(([time]) => time), ...own.time].map((time) => [place(time), String(time)]));
  const along = (values) => own.time.map((time, step) => [place(time), values[step]]);
  byId("forecast-title").textContent = `Forecast${own.name ? ` of ${own.name}` : ""}, with its 95% interval`;
  plot("forecast", along(own.prediction), {
    label: (x) => texts.get(x).replace("T00:00:00", "").replace("T", " "),
    past: own.past.map(([time, value]) => [place(time), value]),
    band: [...along(own.lower), ...along(own.upper).reverse()],
  });
}

function age(seconds) {
  const [unit, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function drawFigures(status) {
  const { metrics, recent_metrics: recent, learner, connections } = status;
  const scored = (title, name, format) => [`Recent ${title}`, format(recent[name]), `${format(metrics[name])} in all`];
  const least = learner.least_forgetting;
  const newest = status.snapshots.at(-1);
  const [near, far] = [0, -1].map((at) => status.horizons.at(at)?.metrics ?? {});
  const [title, name, format] = status.task === "classification" ? ["accuracy", "accuracy", percent] : ["RMSE", "rmse", number];
  const figures = [
    ["Rows learned", whole(status.rows), `${whole(status.waiting)} waiting`],
    ["Skipped", whole(status.skipped)],
    ...(status.task === "classification"
      ? [scored("accuracy", "accuracy", percent), scored("log loss", "log_loss", number)]
      : [scored("RMSE", "rmse", number), scored("coverage", "coverage", percent)]),
    ...(near[name] === far[name] ? [] : [[`Far ${title}`, format(far[name]), `${format(near[name])} for the next row`]]),
    ["Rows a second", rates.length ? number(rates.at(-1)[1], 2) : "–"],
    status.key
      ? ["Keys", number(learner.keys)]
      : ["Forgetting", number(learner.forgetting, 5), least == null ? "" : `lately ${number(least, 4)}`],
    ...(newest ? [["Last snapshot", age(Math.max(0, Date.now() - Date.parse(newest.created)) / 1000),
      `${whole(status.rows - newest.rows)} rows since`]] : []),
    ...(connections ? [["Producers", whole(connections.open)]] : []),
  ];
  byId("figures").replaceChildren(
    ...figures.map(([name, value, note = ""]) => {
      const below = Object.assign(element("dd", note), { className: "hint" });
      return element("div", element("dt", name), element("dd", value), below);
    }),
  );
}

function fillTable(id, rows) {
  byId(id).replaceChildren(...rows.map((cells) => element("tr", ...cells.map((cell) => element("td", cell)))));
}

function drawTables(status) {
  fillTable("snapshots", status.snapshots.slice(-6).reverse().map((snapshot) => {
    const size = `${whole(Math.ceil(snapshot.bytes / 1000))} kB`;
    return [snapshot.id, whole(snapshot.rows), size, new Date(snapshot.created).toLocaleString()];
  }));
  byId("snapshot").hidden = !status.training;
  fillTable("requests", Object.entries(status.requests).map(([route, { count, refused, failed, seconds }]) =>
    [route, whole(count), whole(refused), whole(failed), `${number((1000 * seconds) / count, 2)} ms`]));
  fillTable("skipped", Object.entries(status.skipped_by_reason).map(([name, rows]) => [REASONS[name] ?? name, whole(rows)]));
  say("first-skipped", status.first_skipped.map(({ where, reason }) => `${where}: ${reason}`).join("\n"));
}

function drawFields(status) {
  const columns = Object.entries(status.columns);
  if (status.key) columns.unshift([status.key, "key"]);
  if (JSON.stringify(columns) === shownColumns) return;
  shownColumns = JSON.stringify(columns);
  const typed = new Map(typedFeatures());
  byId("fields").replaceChildren(
    ...columns.map(([name, kind]) => {
      const input = Object.assign(element("input"), { placeholder: kind, value: typed.get(name) ?? "" });
      input.dataset.column = name;
      return element("label", name, input);
    }),
  );
}

function typedFeatures() {
  const inputs = [...byId("fields").querySelectorAll("input")];
  return inputs.map((input) => [input.dataset.column, input.value.trim() || null]);
}

function draw(status) {
  byId("model").textContent = status.model;
  byId("about").textContent = [
    status.task ? `${status.task} of ${status.target ?? "a target"}` : "waiting for the first row",
    status.source && `from ${status.source}`,
  ].filter(Boolean).join(", ");
  drawFigures(status);
  drawCharts(status);
  drawTables(status);
  drawFields(status);
}

function say(id, text, bad = false) {
  byId(id).textContent = text;
  byId(id).classList.toggle("bad", bad);
}

async function refresh() {
  try {
    const status = await call("status?history=true");
    const now = Date.now() / 1000;
    if (latest) rates.push([now, Math.max(0, status.rows - latest.rows) / (now - latestAt)]);
    if (rates.length > RATE_POINTS) rates.shift();
    const hasLearned = status.rows !== latest?.rows;
    [latest, latestAt] = [status, now];
    [byId("main").hidden, byId("sign-in").hidden] = [false, true];
    const trouble = status.rows > 0 && status.not_ready;
    say("state", trouble || (status.training ? "training" : "serving snapshots"), Boolean(trouble));
    draw(status);
    if (hasLearned) await drawForecast(status);
  } catch (error) {
    byId("sign-in").hidden = error.status !== 401;
    const refusal = error.status === 401 && !token ? "a token is needed" : error.message;
    say("state", error.status ? refusal : "the server does not answer", true);
  }
}

function describe(answer) {
  if (answer.known_key === false) return "No model has this key yet.";
  const detail = answer.probabilities
    ? Object.entries(answer.probabilities).sort((a, b) => b[1] - a[1]).slice(0, 5)
      .map(([label, chance]) => `${label}: ${percent(chance)}`).join(", ")
    : `95% interval ${number(answer.lower)} to ${number(answer.upper)}`;
  const prediction = answer.probabilities ? answer.prediction : number(answer.prediction);
  return `Prediction ${prediction}\n${detail}\nafter ${whole(answer.rows)} rows`;
}

byId("try").addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    say("answer", describe(await call("predict", { features: Object.fromEntries(typedFeatures()) })));
  } catch (error) {
    say("answer", error.message, true);
  }
});

byId("snapshot").addEventListener("click", async () => {
  try {
    say("snapshot-note", `Snapshot ${(await call("snapshot", {})).id} is stored.`);
  } catch (error) {
    say("snapshot-note", error.message, true);
  }
});

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token = byId("token").value.trim();
  sessionStorage.setItem("token", token);
  refresh();
});

addEventListener("resize", () => {
  if (!latest) return;
  drawCharts(latest);
  drawForecast(latest);
});
(async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
})();
