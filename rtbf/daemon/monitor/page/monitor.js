// Asks the daemon for its state, has it shown, and sends the page's commands.

import { TREND_POINTS, colourOf, showBeams, showChannels, showCounters, showHeader, showSources, showTiles } from "./panels.js";
import { HISTORY_ROWS, History, Polar } from "./plots.js";
import { Player } from "./sound.js";
import { byId, hertz, show, wrap } from "./text.js";

const PERIOD_MS = 200;
const PATIENCE_MS = 8000;
const LOCK_S = 600;
const KEY_STEPS = { ArrowLeft: 1, ArrowUp: 1, ArrowRight: -1, ArrowDown: -1 };
const HINTS = { direction: "Click to steer", active: "Click a source to lock on it" };

const polar = new Polar(byId("polar"), (azimuth, id) => (id === null ? aimAt(azimuth) : aimAtSource(id)));
const history = new History(byId("history"), byId("trails"), byId("history-axis"));
const player = new Player((body) => post("page/sound", body), (reason) => {
  listen(null);
  show(byId("notice"), `Listening stopped: ${reason}`);
});

let state = null;
let selected = null;
let listening = null; // "beam" or "microphone"
let trends = new Map();
let trails = new Map();
let commands = Promise.resolve();
let aim = null; // The azimuth last asked for, until the daemon's state shows it.
let lastRow = 0;

const selectedBeam = () => state?.beams.find((beam) => beam.name === selected);
const canAim = () => Boolean(state?.may_act) && selectedBeam().target in HINTS;

function remember() {
  trends = new Map(state.beams.map(({ name, level_db: level }) => {
    const levels = trends.get(name) ?? [];
    return [name, level === null ? levels : [...levels, level].slice(-TREND_POINTS)];
  }));
  // Rows stand for equal times, even when the daemon answers slowly.
  const now = Math.floor(performance.now() / PERIOD_MS);
  const rows = Math.min(now - lastRow, 25);
  lastRow = now;
  if (rows <= 0 || state.feed !== "flowing") return;
  if (state.plot) history.add(state.plot.facing_deg, state.plot.spectrum_db, rows);
  const older = (sightings) => sightings.map((s) => ({ ...s, age: s.age + rows / HISTORY_ROWS })).filter((s) => s.age <= 1);
  trails = new Map([...trails].map(([id, sightings]) => [id, older(sightings)]).filter(([, kept]) => kept.length));
  for (const { id, azimuth_deg: azimuth, active, beam } of state.sources) {
    trails.set(id, [...(trails.get(id) ?? []), { age: 0, azimuth, active, colour: colourOf(state, beam) }]);
  }
}

function showPlots() {
  document.body.classList.toggle("no-geometry", !state.has_geometry);
  if (!state.plot) return;
  const { facing_deg: facing, spectrum_db: spectrum, band_hz: band, subbands } = state.plot;
  const patterns = new Map(state.plot.patterns_db);
  const beams = state.beams.map(({ name, azimuth_deg: azimuth }) => (
    { azimuth, pattern: patterns.get(name), colour: colourOf(state, name), selected: name === selected }
  ));
  byId("plots").classList.toggle("whole", facing === null);
  polar.draw(facing, band !== null, spectrum, beams.filter((beam) => beam.pattern));
  polar.mark(state.sources.filter((source) => source.azimuth_deg !== null).map((source) => ({
    id: source.id, azimuth: source.azimuth_deg, active: source.active, colour: colourOf(state, source.beam),
    locked: state.beams.some((beam) => beam.locked_s && beam.source === source.id),
  })));
  history.drawTrails(trails);
  byId("pattern-key").style.setProperty("--key", colourOf(state, selected));
  byId("polar").setAttribute("aria-valuenow", wrap(selectedBeam().azimuth_deg ?? 0));
  const edges = band?.map((edge) => hertz(Number(edge.toPrecision(2))));
  show(byId("band"), band ? `(${edges.join(" to ")})` : subbands ? `(${[...new Set(subbands)].join(" of ")} subbands)` : "");
  show(byId("aim-hint"), canAim() ? HINTS[selectedBeam().target] : "");
}

function showControls() {
  const beam = selectedBeam();
  document.body.classList.toggle("read-only", !state.may_act);
  byId("lock").hidden = beam.target !== "active";
  show(byId("lock"), beam.locked_s ? "Unlock" : "Lock");
  byId("follow").hidden = beam.target !== "direction" || beam.method !== "inner-socp";
  byId("listening").hidden = !state.may_listen;
}

function showAll() {
  if (!selectedBeam()) select(state.beams[0].name);
  for (const step of [showHeader, showTiles, showCounters, showChannels, showControls, showPlots]) step(state);
  showBeams(state, selected, trends);
  showSources(state, trails, canAim());
}

// The address is built from its parts because fetch refuses one that carries a password.
function ask(path, options = {}) {
  return fetch(new URL(path, location.origin + location.pathname), { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
}

const post = (path, body) => ask(path, { method: "POST", body: JSON.stringify(body) });

function send(command) {
  commands = commands.then(async () => {
    try {
      const reply = await post("page/command", command);
      show(byId("notice"), reply.ok ? "" : await reply.text());
    } catch {
      show(byId("notice"), "The daemon did not answer.");
    }
  });
  return commands;
}

// An active beam is locked, so that it can go back to following the conversation.
async function aimAt(azimuth, more = {}) {
  if (!canAim()) return;
  const wish = (aim = { azimuth, done: false });
  const how = selectedBeam().target === "active" ? { command: "lock", timeout_s: LOCK_S } : { command: "steer" };
  await send({ ...how, beam: selected, azimuth_deg: azimuth, ...more });
  wish.done = true;
}

function aimAtSource(id) {
  const [beam, source] = [selectedBeam(), state.sources.find((candidate) => candidate.id === id)];
  if (!source || !canAim()) return;
  if (beam.locked_s && beam.source === id) send({ command: "unlock", beam: selected });
  else aimAt(source.azimuth_deg, { elevation_deg: source.elevation_deg });
}

function select(name) {
  [selected, aim] = [name, null];
  if (listening === "beam") listen("beam");
}

function listen(what) {
  listening = what;
  for (const name of ["beam", "microphone"]) byId(`hear-${name}`).setAttribute("aria-pressed", name === what);
  if (what === null) return player.stop();
  const microphone = state.channels.find((channel) => channel.in_use) ?? state.channels[0];
  player.play(what === "beam" ? selected : microphone.channel, state.sample_rate_hz);
}

async function poll() {
  const shown = aim?.done ? aim : null;
  const fresh = await ask("page/state").then((reply) => reply.json()).catch(() => null);
  setTimeout(poll, PERIOD_MS);
  document.body.classList.toggle("offline", !fresh);
  if (!fresh) return show(byId("feed"), "no answer from the daemon", "bad");
  if (aim === shown) aim = null;
  state = fresh;
  remember();
  showAll();
}

const on = (id, type, act) => byId(id).addEventListener(type, (event) => state && act(event));

on("freeze", "click", () => send({ command: state.frozen ? "resume" : "freeze" }));
on("reset", "click", () => send({ command: "reset" }));
on("lock", "click", () => send({ beam: selected, ...(selectedBeam().locked_s ? { command: "unlock" } : { command: "lock", timeout_s: LOCK_S }) }));
on("follow", "click", () => send({ command: "steer", beam: selected, target: "active" }));
on("sources", "click", (event) => aimAtSource(Number(event.target.closest("button")?.value)));
on("beams", "change", (event) => {
  select(event.target.value);
  showAll();
});
byId("steering").addEventListener("submit", (event) => {
  event.preventDefault();
  if (state) send({ command: "steer", beam: selected, azimuth_deg: byId("azimuth").valueAsNumber });
});
on("polar", "keydown", (event) => {
  if (!(event.key in KEY_STEPS)) return;
  event.preventDefault();
  aimAt(wrap((aim?.azimuth ?? selectedBeam().azimuth_deg ?? 0) + KEY_STEPS[event.key] * (event.shiftKey ? 10 : 1)));
});
for (const name of ["beam", "microphone"]) on(`hear-${name}`, "click", () => listen(listening === name ? null : name));
on("gain", "input", (event) => {
  player.gainDb = event.target.valueAsNumber;
});
poll();
