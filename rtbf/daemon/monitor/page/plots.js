// The polar plot and the bearing history. The array is seen from above, so azimuth runs anticlockwise.
// Curves come from the daemon as decibels at even steps from -180 degrees.

const RADIUS = 400;
const DEEPEST_DB = 50;
const HISTORY_ROWS = 150;
const HEAT = [[11, 18, 27], [52, 30, 84], [158, 48, 96], [245, 118, 62], [255, 230, 150]];

export const wrap = (degrees) => (((degrees + 180) % 360) + 360) % 360 - 180;
export const signed = (value, digits = 0) => value.toFixed(digits).replace(/^-(?=[0.]+$)/, "").replace("-", "\u2212");

const valueAt = (curve, azimuth) => curve[Math.round(((wrap(azimuth) + 180) / 360) * curve.length) % curve.length];

// The azimuths on show, from left to right: a line array's front, or the whole circle.
function sweep(facing, step) {
  const span = facing === null ? 360 : 180;
  return Array.from({ length: span / step + 1 }, (_, i) => (facing ?? 0) + span / 2 - i * step);
}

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

  constructor(svg, steer) {
    this.#svg = svg;
    const cursor = svg.querySelector("#cursor");
    svg.addEventListener("click", (event) => steer(this.#azimuthOf(event)));
    svg.addEventListener("pointerleave", () => cursor.replaceChildren());
    svg.addEventListener("pointermove", (event) => {
      const azimuth = this.#azimuthOf(event);
      cursor.replaceChildren(this.#spoke(azimuth), this.#label(azimuth, RADIUS - 24, `${signed(azimuth, 1)}°`));
    });
  }

  // Each beam is {azimuth, pattern, colour, selected}. Averaging over a band fills in the nulls.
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
      const tip = [[0, 3], [1.1, 15], [-1.1, 15]].map(([turn, out]) => this.#point(beam.azimuth + turn, RADIUS + out));
      return shape(
        "g", { color: beam.colour, class: beam.selected ? "selected" : "" },
        shape("path", { class: "lobes", d: this.#outline(beam.pattern) }),
        this.#spoke(beam.azimuth, { class: "aim" }),
        shape("path", { class: "tip", d: `M${tip.join("L")}Z` }),
      );
    });
    this.#svg.querySelector("#patterns").replaceChildren(...groups);
  }

  #drawGrid(facing, range) {
    this.#facing = facing;
    this.#range = range;
    const whole = facing === null;
    const edge = RADIUS + 55;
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
      const shown = azimuth === 180 ? 180 : wrap(azimuth);
      parts.push(this.#spoke(azimuth), this.#label(azimuth, RADIUS + 35, `${signed(shown)}°`));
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
  #axis;
  #facing;

  constructor(canvas, axis) {
    this.#canvas = canvas;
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
