// Asks the daemon for its state, shows it, and sends the page's commands.
// Whatever comes from the daemon reaches the page through textContent, never as markup.

import { History, Polar, signed, wrap } from "./plots.js";

const PERIOD_MS = 200;
const PATIENCE_MS = 8000;
const TREND_POINTS = 100;
const COLOURS = ["#4fe0c8", "#7aa7ff", "#e08bff", "#b4e863", "#ff8fa3", "#f2f2f2"];
const KEY_STEPS = { ArrowLeft: 1, ArrowUp: 1, ArrowRight: -1, ArrowDown: -1 };

const byId = (id) => document.getElementById(id);
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const polar = new Polar(byId("polar"), steer);
const history = new History(byId("history"), byId("history-axis"));

let state = null;
let selected = null;
let trends = new Map();
let commands = Promise.resolve();
let aim = null; // The azimuth last asked for, until the daemon's state shows it.
let historyDue = 0;

function show(element, text, mood = "") {
  if (element.textContent !== text) element.textContent = text;
  setMood(element, mood);
}

function setMood(element, mood) {
  for (const name of ["warn", "bad"]) element.classList.toggle(name, mood === name);
}

// Keeps one copy of the template for each item, so that focus and hovering survive an update.
function showList(id, template, items, fill) {
  const list = byId(id);
  while (list.children.length > items.length) list.lastElementChild.remove();
  while (list.children.length < items.length) list.append(byId(template).content.firstElementChild.cloneNode(true));
  items.forEach((item, i) => fill(list.children[i], item, i));
}

function hertz(value) {
  const [scale, unit] = [[1e9, "GHz"], [1e6, "MHz"], [1e3, "kHz"]].find(([least]) => value >= least) ?? [1, "Hz"];
  return `${Number((value / scale).toPrecision(6))} ${unit}`;
}

function duration(seconds) {
  const [scale, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / scale)} ${unit}`;
}

const decibels = (value, digits = 1) => (value === null ? "\u2013" : `${signed(value, digits)} dB`);
const milliseconds = (seconds) => (seconds == null ? "\u2013" : `${(1e3 * seconds).toFixed(seconds < 0.1 ? 1 : 0)} ms`);
const colourOf = (i) => COLOURS[i % COLOURS.length];
const selectedBeam = () => state?.beams.find((beam) => beam.name === selected);

function showHeader() {
  const calm = state.feed === "flowing" && !state.frozen;
  const feed = state.ailment ?? state.feed + (state.frozen ? ", frozen" : "");
  show(byId("feed"), feed, state.ailment ? "bad" : calm ? "" : "warn");
  const facts = [
    `${state.channels.length} sensors`,
    (state.kind === "iq" ? "IQ" : "audio") + (state.sample_rate_hz ? ` at ${hertz(state.sample_rate_hz)}` : ""),
    state.carrier_hz && `carrier ${hertz(state.carrier_hz)}`,
    `up ${duration(state.uptime_s)}`,
  ];
  show(byId("facts"), facts.filter(Boolean).join("  \u00b7  "));
  show(byId("freeze"), state.frozen ? "Resume" : "Freeze");
}

function showTallies() {
  const shedding = state.refresh_every > 1;
  const lost = Object.entries(state.samples.lost);
  const nLost = lost.reduce((sum, [, n]) => sum + n, 0);
  show(byId("load"), `${Math.round(100 * state.load)}%`, shedding || state.load > 0.8 ? "warn" : "");
  show(byId("shedding"), shedding ? `adapts 1 in ${state.refresh_every}` : "of one core");
  show(byId("latency"), milliseconds(state.latency_s?.p50));
  show(byId("latency-tail"), `p99 ${milliseconds(state.latency_s?.p99)}`);
  show(byId("lost"), compact.format(nLost), nLost ? "bad" : "");
  show(byId("total"), `of ${compact.format(state.samples.in)}`);
  const rows = [...lost.map(([cause, n]) => [`samples lost: ${cause}`, n, "bad"]), ...Object.entries(state.counters)];
  showList("events", "event", rows, (row, [name, n, mood]) => {
    show(row.firstElementChild, name.replaceAll("_", " "), mood);
    show(row.lastElementChild, n.toLocaleString("en"), mood);
  });
}

function showBeams() {
  if (!selectedBeam()) selected = state.beams[0].name;
  showList("beams", "beam", state.beams, (card, beam, i) => {
    const part = (name) => card.querySelector(name);
    card.style.color = colourOf(i);
    Object.assign(part("input"), { value: beam.name, checked: beam.name === selected });
    show(part(".name"), beam.name);
    show(part(".method"), beam.method);
    show(part(".azimuth"), `${signed(beam.azimuth_deg, 1)}°`);
    show(part(".level"), decibels(beam.level_db));
    show(part(".gap"), decibels(beam.gap_db, 3), beam.gap_db > 0.5 ? "warn" : "");
    part(".trend path").setAttribute("d", trendLine(trends.get(beam.name)));
  });
  byId("polar").setAttribute("aria-valuenow", wrap(selectedBeam().azimuth_deg));
}

function trendLine(levels) {
  const [low, high] = [Math.min(...levels), Math.max(...levels)];
  const y = (level) => 15 - (26 * (level - (low + high) / 2)) / Math.max(high - low, 6);
  return levels.map((level, i) => `${i ? "L" : "M"}${TREND_POINTS - levels.length + i},${y(level)}`).join("");
}

function showChannels() {
  const levels = state.channels.filter((c) => c.in_use && c.level_db !== null).map((c) => c.level_db);
  const top = 10 * Math.ceil(Math.max(...levels) / 10 + 0.3);
  const trouble = (channel) => (channel.state !== "ok" ? channel.state : channel.clipping ? "clipping" : "");
  showList("channels", "channel", state.channels, (column, channel) => {
    const share = channel.level_db === null || !levels.length ? 0 : 1 + (channel.level_db - top) / 40;
    column.querySelector(".bar").style.height = `${100 * Math.min(Math.max(share, 0), 1)}%`;
    column.title = `Channel ${channel.channel}: ${decibels(channel.level_db)}, ${trouble(channel) || "ok"}`;
    show(column.querySelector(".number"), String(channel.channel));
    setMood(column, channel.in_use ? trouble(channel) && "warn" : "bad");
  });
  const faults = state.channels.filter(trouble).map((channel) => `channel ${channel.channel} ${trouble(channel)}`);
  const range = levels.length ? `, ${signed(Math.min(...levels), 1)} to ${decibels(Math.max(...levels))}` : "";
  const some = faults.slice(0, 2).join(", ") + (faults.length > 2 ? ` and ${faults.length - 2} more` : "");
  show(byId("channel-health"), some || `All well${range}`, some ? "warn" : "");
}

function showPlot() {
  if (!state.plot) return;
  const { facing_deg: facing, spectrum_db: spectrum, band_hz: band } = state.plot;
  const patterns = new Map(state.plot.patterns_db);
  const beams = state.beams.map((beam, i) => ({
    azimuth: beam.azimuth_deg, pattern: patterns.get(beam.name), colour: colourOf(i), selected: beam.name === selected,
  }));
  byId("plots").classList.toggle("whole", facing === null);
  polar.draw(facing, band !== null, spectrum, beams.filter((beam) => beam.pattern));
  byId("pattern-key").style.setProperty("--key", beams.find((beam) => beam.selected).colour);
  show(byId("band"), band ? `(${band.map((edge) => hertz(Number(edge.toPrecision(2)))).join(" to ")})` : "");
}

function remember() {
  trends = new Map(state.beams.map(({ name, level_db: level }) => {
    const levels = trends.get(name) ?? [];
    return [name, level === null ? levels : [...levels, level].slice(-TREND_POINTS)];
  }));
  // Rows stand for equal times, even when the daemon answers slowly.
  const now = Math.floor(performance.now() / PERIOD_MS);
  const rows = Math.min(now - historyDue, 25);
  historyDue = now;
  if (rows > 0 && state.plot && state.feed === "flowing") history.add(state.plot.facing_deg, state.plot.spectrum_db, rows);
}

// The address is built from its parts because fetch refuses one that carries a password.
function ask(path, options = {}) {
  return fetch(new URL(path, location.origin + location.pathname), { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
}

function send(command) {
  commands = commands.then(async () => {
    try {
      const reply = await ask("page/command", { method: "POST", body: JSON.stringify(command) });
      show(byId("notice"), reply.ok ? "" : await reply.text());
    } catch {
      show(byId("notice"), "The daemon did not answer.");
    }
  });
  return commands;
}

async function steer(azimuth) {
  if (!state) return;
  const wish = (aim = { azimuth, done: false });
  await send({ command: "steer", beam: selected, azimuth_deg: azimuth });
  wish.done = true;
}

async function poll() {
  const shown = aim?.done ? aim : null;
  const fresh = await ask("page/state").then((reply) => reply.json()).catch(() => null);
  setTimeout(poll, PERIOD_MS);
  document.body.classList.toggle("offline", !fresh);
  if (!fresh) return show(byId("feed"), "no answer from the daemon", "bad");
  if (aim === shown) aim = null;
  state = fresh;
  for (const step of [remember, showHeader, showTallies, showBeams, showChannels, showPlot]) step();
}

byId("freeze").addEventListener("click", () => send({ command: state?.frozen ? "resume" : "freeze" }));
byId("reset").addEventListener("click", () => send({ command: "reset" }));
byId("beams").addEventListener("change", (event) => {
  [selected, aim] = [event.target.value, null];
  showPlot();
});
byId("polar").addEventListener("keydown", (event) => {
  if (!(event.key in KEY_STEPS) || !state) return;
  event.preventDefault();
  steer(wrap((aim?.azimuth ?? selectedBeam().azimuth_deg) + KEY_STEPS[event.key] * (event.shiftKey ? 10 : 1)));
});
poll();
