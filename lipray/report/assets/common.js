// What the other scripts share. They put users' text into the page as text nodes, and never as HTML.
const $ = (selector) => document.querySelector(selector);
const $$ = (selector) => [...document.querySelectorAll(selector)];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// The reader's choices. A page hands them to itself when it reloads.
const view = { search: "", filters: [], sort: [], brushes: {}, model: {}, folds: [], scrolls: {}, ...history.state };
// Each has `columns`, whose `values` have a place for each trial, the best first. See records.py.
let studies = [];

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}
const element = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const shape = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function figure(value, digits) {
  if (typeof value !== "number") return value ?? "";
  if (Number.isSafeInteger(value)) return String(value);
  const rounded = Number(value.toPrecision(clamp(digits, 1, 17)));
  const isPlain = !rounded || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < Math.max(1e7, 10 ** digits));
  return isPlain ? String(rounded) : rounded.toExponential().replace("e+", "e");
}
const cut = (words, most) => (words.length > most ? `${words.slice(0, most - 1)}…` : words);

// At most so many entries, from all along the list and with both its ends.
const spread = (list, most) =>
  list.length <= most ? list : Array.from({ length: most }, (_, k) => list[Math.round((k * (list.length - 1)) / (most - 1))]);
