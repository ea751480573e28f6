// Numbers as people read them, and how they get into the page.
// Whatever comes from the daemon reaches the page through textContent, never as markup.

export const byId = (id) => document.getElementById(id);
export const wrap = (degrees) => (((degrees + 180) % 360) + 360) % 360 - 180;
export const signed = (value, digits = 0) => value.toFixed(digits).replace(/^-(?=[0.]+$)/, "").replace("-", "\u2212");
export const decibels = (value, digits = 1) => (value === null ? "\u2013" : `${signed(value, digits)} dB`);
export const degrees = (value, digits = 1) => (value === null ? "\u2013" : `${signed(value, digits)}°`);
export const milliseconds = (seconds) => (seconds == null ? "\u2013" : `${(1e3 * seconds).toFixed(seconds < 0.1 ? 1 : 0)} ms`);
export const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

export function hertz(value) {
  const [scale, unit] = [[1e9, "GHz"], [1e6, "MHz"], [1e3, "kHz"]].find(([least]) => value >= least) ?? [1, "Hz"];
  return `${Number((value / scale).toPrecision(6))} ${unit}`;
}

export function duration(seconds) {
  const [scale, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / scale)} ${unit}`;
}

export function show(element, text, mood = "") {
  if (element.textContent !== text) element.textContent = text;
  setMood(element, mood);
}

export function setMood(element, mood) {
  for (const name of ["good", "warn", "bad"]) element.classList.toggle(name, mood === name);
}

// Keeps one copy of the template for each item, so that focus and hovering survive an update.
export function showList(id, template, items, fill) {
  const list = byId(id);
  while (list.children.length > items.length) list.lastElementChild.remove();
  while (list.children.length < items.length) list.append(byId(template).content.firstElementChild.cloneNode(true));
  items.forEach((item, i) => fill(list.children[i], item, (selector) => list.children[i].querySelector(selector)));
}
