// The polar plot and the bearing history. The array is seen from above, so azimuth runs anticlockwise.
// Curves come from the daemon as decibels at even steps from -180 degrees.

import { signed, wrap } from "./text.js";

export const HISTORY_ROWS = 150;
const RADIUS = 400;
const DEEPEST_DB = 50;
const HEAT = [[11, 18, 27], [52, 30, 84], [158, 48, 96], [245, 118, 62], [255, 230, 150]];

const valueAt = (curve, azimuth) => curve[Math.round(((wrap(azimuth) + 180) / 360) * curve.length) % curve.length];

// The azimuths on show, from left to right: a line array's front, or the whole circle.
function sweep(facing, step) {
  const span = facing === null ? 360 : 180;
  return Array.from({ length: span / step + 1 }, (_, i) => (facing ?? 0) + span / 2 - i * step);
}

// A line array cannot tell its back from its front, and only the front is on show.
const shown = (azimuth, facing) => (facing !== null && Math.abs(wrap(azimuth - facing)) > 90 ? 2 * facing + 180 - azimuth : azimuth);

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export class Polar {
  #svg;
  #facing;
  #range;

  // `choose` is given the azimuth of a click, and the id of the source under it or null.
  constructor(svg, choose) {
    this.#svg = svg;
    const cursor = svg.querySelector("#cursor");
    svg.addEventListener("click", (event) => {
      const id = event.target.closest(".mark")?.dataset.id;
      choose(this.#azimuthOf(event), id === undefined ? null : Number(id));
    });
    svg.addEventListener("pointerleave", () => cursor.replaceChildren());
    svg.addEventListener("pointermove", (event) => {
      const azimuth = this.#azimuthOf(event);
      cursor.replaceChildren(this.#spoke(azimuth), this.#label(azimuth, RADIUS - 48, `${signed(azimuth, 1)}°`));
    });
  }

  // Each beam is {azimuth, pattern, colour, selected}, and its azimuth may be null.
  // Averaging over a band fills in the nulls.
  draw(facing, wideband, spectrum, beams) {
    const range = wideband ? DEEPEST_DB / 2 : DEEPEST_DB;
    if (facing !== this.#facing || range !== this.#range) this.#drawGrid(facing, range);
    // Only what rises above the spectrum's floor is filled, so that the floor hides no pattern.
    const floor = Math.max(0, 1 + Math.min(...spectrum) / range);
    this.#svg.querySelector("#floor").setAttribute("offset", floor);
    this.#svg.querySelector("#rise").setAttribute("offset", floor + 0.25 * (1 - floor));
    this.#svg.style.setProperty("--label", `${Math.min(12 / this.#svg.getScreenCTM().a, 25)}px`);
    this.#svg.querySelector("#spectrum").setAttribute("d", this.#outline(spectrum));
    const groups = beams.toSorted((a, b) => a.selected - b.selected).map((beam) => {
      return shape(
        "g", { color: beam.colour, class: beam.selected ? "selected" : "" },
        shape("path", { class: "lobes", d: this.#outline(beam.pattern) }),
        ...(beam.azimuth === null ? [] : this.#pointer(shown(beam.azimuth, facing))),
      );
    });
    this.#svg.querySelector("#patterns").replaceChildren(...groups);
  }

  // Each source is {id, azimuth, active, locked, colour}. A mark stays in the page, so that a click on it counts.
  mark(sources) {
    const group = this.#svg.querySelector("#marks");
    const old = new Map([...group.children].map((mark) => [Number(mark.dataset.id), mark]));
    for (const { id, azimuth, active, locked, colour } of sources) {
      const mark = old.get(id) ?? group.appendChild(
        shape("g", { "data-id": id }, shape("circle", { class: "ring" }), shape("circle", {}), shape("text", {}, String(id))),
      );
      old.delete(id);
      mark.setAttribute("class", `mark${active ? "" : " silent"}${locked ? " locked" : ""}`);
      mark.setAttribute("color", colour);
      mark.setAttribute("transform", `translate(${this.#point(shown(azimuth, this.#facing), RADIUS)})`);
    }
    for (const gone of old.values()) gone.remove();
  }

  #pointer(azimuth) {
    const tip = [[0, 3], [1.1, 15], [-1.1, 15]].map(([turn, out]) => this.#point(azimuth + turn, RADIUS + out));
    return [this.#spoke(azimuth, { class: "aim" }), shape("path", { class: "tip", d: `M${tip.join("L")}Z` })];
  }

  #drawGrid(facing, range) {
    this.#facing = facing;
    this.#range = range;
    const whole = facing === null;
    const edge = RADIUS + 64;
    this.#svg.setAttribute("viewBox", `${-edge} ${-edge} ${2 * edge} ${whole ? 2 * edge : edge + 28}`);
    const ring = (radius) => `M${sweep(facing, 1).map((azimuth) => this.#point(azimuth, radius)).join("L")}`;
    const parts = [shape("path", { class: "face", d: `${ring(RADIUS)}Z` })];
    const scale = [];
    for (const step of [1, 2, 3, 4]) {
      const [radius, level] = [RADIUS * (1 - step / 5), signed((-step * range) / 5)];
      parts.push(shape("path", { d: ring(radius) }));
      scale.push(shape("text", { x: radius, y: 17 }, step > 1 ? level : `${level} dB`));
    }
    for (const azimuth of sweep(facing, whole ? 30 : 15).slice(0, whole ? -1 : undefined)) {
      const named = azimuth === 180 ? 180 : wrap(azimuth);
      parts.push(this.#spoke(azimuth), this.#label(azimuth, RADIUS + 42, `${signed(named)}°`));
    }
    this.#svg.querySelector("#grid").replaceChildren(...parts);
    this.#svg.querySelector("#scale").replaceChildren(...scale);
  }

  #point(azimuth, radius) {
    const angle = ((azimuth - (this.#facing ?? 0)) * Math.PI) / 180;
    return [-Math.sin(angle), -Math.cos(angle)].map((part) => (radius * part).toFixed(1));
  }

  #azimuthOf(event) {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.#svg.getScreenCTM().inverse());
    const up = this.#facing === null ? -y : Math.max(-y, 0);
    return wrap(Math.round(2 * ((this.#facing ?? 0) + (Math.atan2(-x, up) * 180) / Math.PI)) / 2);
  }

  #outline(curve) {
    const radius = (azimuth) => RADIUS * Math.max(0, 1 + valueAt(curve, azimuth) / this.#range);
    return `M${sweep(this.#facing, 0.5).map((azimuth) => this.#point(azimuth, radius(azimuth))).join("L")}Z`;
  }

  #spoke(azimuth, attributes = {}) {
    return shape("path", { ...attributes, d: `M0,0L${this.#point(azimuth, RADIUS)}` });
  }

  #label(azimuth, radius, text) {
    const [x, y] = this.#point(azimuth, radius);
    return shape("text", { x, y }, text);
  }
}

export class History {
  #canvas;
  #overlay;
  #axis;
  #facing;

  constructor(canvas, overlay, axis) {
    this.#canvas = canvas;
    this.#overlay = overlay;
    this.#axis = axis;
  }

  add(facing, spectrum, rows) {
    const azimuths = sweep(facing, 0.5);
    if (facing !== this.#facing) this.#start(facing, azimuths.length);
    const floor = Math.min(-6, Math.max(-DEEPEST_DB, Math.min(...spectrum)));
    const image = new ImageData(azimuths.length, rows);
    azimuths.forEach((azimuth, x) => {
      const colour = heat(1 - valueAt(spectrum, azimuth) / floor);
      for (let row = 0; row < rows; row++) image.data.set(colour, 4 * (row * azimuths.length + x));
    });
    const context = this.#canvas.getContext("2d");
    context.drawImage(this.#canvas, 0, rows);
    context.putImageData(image, 0, 0);
  }

  // `trails` holds each source's sightings, oldest first: {age, azimuth, active, colour}.
  drawTrails(trails) {
    if (this.#facing === undefined) return;
    const { width, height } = this.#overlay.getBoundingClientRect();
    const span = this.#facing === null ? 360 : 180;
    const x = ({ azimuth }) => width * (0.5 - wrap(shown(azimuth, this.#facing) - (this.#facing ?? 0)) / span);
    this.#overlay.replaceChildren(...[...trails].flatMap(([id, all]) => {
      const sightings = all.filter((sighting) => sighting.azimuth !== null);
      if (!sightings.length) return [];
      const line = (joins) => sightings.map((s, i) => {
        const pen = i && joins(s) && Math.abs(x(s) - x(sightings[i - 1])) < width / 2 ? "L" : "M";
        return `${pen}${x(s).toFixed(1)},${(height * s.age).toFixed(1)}`;
      }).join("");
      const last = sightings.at(-1);
      return shape(
        "g", { color: last.colour },
        shape("path", { class: "known", d: line(() => true) }),
        shape("path", { class: "edge", d: line((s) => s.active) }),
        // Each stretch has the colour of the beam that held the source then.
        ...[...new Set(sightings.map((s) => s.colour))].map((color) => (
          shape("path", { class: "heard", color, d: line((s) => s.active && s.colour === color) })
        )),
        shape("text", { x: Math.min(x(last) + 6, width - 22), y: height * last.age + 13 }, String(id)),
      );
    }));
  }

  #start(facing, width) {
    this.#facing = facing;
    Object.assign(this.#canvas, { width, height: HISTORY_ROWS });
    this.#axis.replaceChildren(...sweep(facing, facing === null ? 90 : 30).map((azimuth) => {
      const label = document.createElement("span");
      label.textContent = `${signed(azimuth === 180 ? 180 : wrap(azimuth))}°`;
      return label;
    }));
  }
}

function heat(share) {
  const place = Math.min(Math.max(share, 0), 0.999) * (HEAT.length - 1);
  const [low, high] = HEAT.slice(Math.floor(place));
  return [...low.map((part, i) => part + (high[i] - part) * (place % 1)), 255];
}
