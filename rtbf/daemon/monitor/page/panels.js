// The figures and lists around the plots. Each function shows a part of the daemon's state.

import { byId, compact, decibels, degrees, duration, hertz, milliseconds, setMood, show, showList, signed } from "./text.js";

export const TREND_POINTS = 100;
const COLOURS = ["#4fe0c8", "#7aa7ff", "#e08bff", "#b4e863", "#ff8fa3", "#ffe08a"];
const NO_BEAM = "#c9d4e2";
const MAX_PLACES = 4;

export function colourOf(state, name) {
  const i = state.beams.findIndex((beam) => beam.name === name);
  return i < 0 ? NO_BEAM : COLOURS[i % COLOURS.length];
}

export function showHeader(state) {
  const calm = state.feed === "flowing" && !state.frozen;
  show(byId("feed"), state.feed + (state.frozen ? ", frozen" : ""), state.ailment ? "bad" : calm ? "" : "warn");
  show(byId("ailment"), state.ailment ? `No beam is coming out: ${state.ailment}.` : "");
  const removed = state.echo?.removed_db ?? null;
  const facts = [
    `${state.channels.length} sensors`,
    (state.kind === "iq" ? "IQ" : "audio") + (state.sample_rate_hz ? ` at ${hertz(state.sample_rate_hz)}` : ""),
    state.carrier_hz && `carrier ${hertz(state.carrier_hz)}`,
    state.echo && (removed === null ? "no echo yet" : `echo down ${decibels(removed, 0)}`),
    state.recording && "recording",
    `up ${duration(state.uptime_s)}`,
  ];
  showList("facts", "fact", facts.filter(Boolean), (span, fact) => show(span, fact));
  show(byId("freeze"), state.frozen ? "Resume" : "Freeze");
}

export function showTiles(state) {
  const shedding = state.refresh_every > 1;
  const nLost = Object.values(state.samples.lost).reduce((sum, n) => sum + n, 0);
  show(byId("load"), `${Math.round(100 * state.load)}%`, shedding || state.load > 0.8 ? "warn" : "");
  show(byId("shedding"), shedding ? `adapts 1 in ${state.refresh_every}` : "of one core");
  show(byId("latency"), milliseconds(state.latency_s?.p50));
  show(byId("latency-tail"), `p99 ${milliseconds(state.latency_s?.p99)}`);
  show(byId("lost"), compact(nLost), nLost ? "bad" : "");
  show(byId("total"), `of ${compact(state.samples.in)}`);
}

export function showCounters(state) {
  const rows = (wanted, mood) => Object.entries(state.counters)
    .filter(([name]) => state.faults.includes(name) === wanted)
    .map(([name, n]) => ({ name, n, mood, meaning: state.meanings[name] }));
  const lost = Object.entries(state.samples.lost).map(([cause, n]) => (
    { name: `samples lost: ${cause}`, n, mood: "bad", meaning: "This input never reached a beam" }
  ));
  const faults = [...lost, ...rows(true, "warn")];
  for (const [id, items] of [["faults", faults], ["events", rows(false, "")]]) {
    showList(id, "event", items, (_, { name, n, mood, meaning }, part) => {
      show(part("dt"), name.replaceAll("_", " "), mood);
      show(part(".count"), n.toLocaleString("en"), mood);
      show(part(".meaning"), meaning);
    });
  }
  show(byId("fault-count"), faults.length ? `${faults.length} ${faults.length > 1 ? "kinds" : "kind"} of fault` : "", "warn");
}

// `trends` holds each beam's latest levels.
export function showBeams(state, selected, trends) {
  showList("beams", "beam", state.beams, (card, beam, part) => {
    card.style.color = colourOf(state, beam.name);
    Object.assign(part("input"), { value: beam.name, checked: beam.name === selected });
    show(part(".name"), beam.name);
    show(part(".method"), beam.target === "direction" ? beam.method : beam.target);
    show(part(".azimuth"), degrees(beam.azimuth_deg));
    show(part(".level"), decibels(beam.level_db));
    show(part(".gap"), decibels(beam.gap_db, 2), beam.gap_db > 0.5 ? "warn" : "");
    show(part(".verdict"), ...verdict(beam, state.sources));
    part(".trend path").setAttribute("d", trendLine(trends.get(beam.name) ?? []));
  });
}

// Whether the beam has its target and, if not, where the sources really are.
function verdict(beam, sources) {
  const words = [
    beam.target_state && `target ${beam.target_state}`,
    beam.source && `source ${beam.source}`,
    beam.locked_s && `locked for ${duration(beam.locked_s)}`,
  ].filter(Boolean).join(", ");
  const astray = beam.target === "direction" && ["absent", "doubtful"].includes(beam.target_state);
  const places = sources.filter((source) => astray && source.azimuth_deg !== null)
    .toSorted((a, b) => b.level_db - a.level_db).slice(0, MAX_PLACES).map((source) => degrees(source.azimuth_deg, 0));
  const where = places.length ? `; ${places.length > 1 ? "sources are" : "the only source is"} at ${places.join(", ")}` : "";
  const mood = beam.target_state === "found" ? "good" : astray || beam.target_state === "doubtful" ? "warn" : "";
  return [words.replace(/^./, (letter) => letter.toUpperCase()) + where, mood];
}

function trendLine(levels) {
  const [low, high] = [Math.min(...levels), Math.max(...levels)];
  const y = (level) => 15 - (26 * (level - (low + high) / 2)) / Math.max(high - low, 6);
  return levels.map((level, i) => `${i ? "L" : "M"}${TREND_POINTS - levels.length + i},${y(level)}`).join("");
}

// `trails` holds each source's sightings, each with its age as a share of the time on show.
export function showSources(state, trails, canAim) {
  showList("sources", "source", state.sources, (row, source, part) => {
    Object.assign(row, { value: source.id, disabled: !canAim || source.azimuth_deg === null });
    row.style.color = colourOf(state, source.beam);
    row.classList.toggle("silent", !source.active);
    show(part(".id"), String(source.id));
    const up = Math.abs(source.elevation_deg ?? 0) >= 1 ? `, ${degrees(Math.abs(source.elevation_deg), 0)} ${source.elevation_deg > 0 ? "up" : "down"}` : "";
    show(part(".place"), source.azimuth_deg === null ? "no direction" : degrees(source.azimuth_deg, 0) + up);
    show(part(".level"), source.active ? decibels(source.level_db, 0) : "silent");
    show(part(".holder"), source.beam ?? "");
    const sightings = trails.get(source.id) ?? [];
    const x = ({ age }) => (100 * (1 - age)).toFixed(1);
    part(".activity path").setAttribute("d", sightings.map((s, i) => `${s.active && i ? "L" : "M"}${x(s)},5`).join(""));
  });
}

export function showChannels(state) {
  const levels = state.channels.filter((c) => c.in_use && c.level_db !== null).map((c) => c.level_db);
  const top = 10 * Math.ceil(Math.max(...levels) / 10 + 0.3);
  const trouble = (channel) => (channel.state !== "ok" ? channel.state : channel.clipping ? "clipping" : "");
  showList("channels", "channel", state.channels, (column, channel, part) => {
    const share = channel.level_db === null || !levels.length ? 0 : 1 + (channel.level_db - top) / 40;
    part(".bar").style.height = `${100 * Math.min(Math.max(share, 0), 1)}%`;
    column.title = `Channel ${channel.channel}: ${decibels(channel.level_db)}, ${trouble(channel) || "ok"}`;
    show(part(".number"), String(channel.channel));
    setMood(column, channel.in_use ? trouble(channel) && "warn" : "bad");
  });
  const faults = state.channels.filter(trouble).map((channel) => `channel ${channel.channel} ${trouble(channel)}`);
  const range = levels.length ? `, ${signed(Math.min(...levels), 1)} to ${decibels(Math.max(...levels))}` : "";
  const some = faults.slice(0, 2).join(", ") + (faults.length > 2 ? ` and ${faults.length - 2} more` : "");
  show(byId("channel-health"), some || `All well${range}`, some ? "warn" : "");
}
