// Parallel coordinates: an axis for each goal and parameter, and a line for each trial. A brush keeps a range of an axis.
const MOST_LINES = 400;
const BEST_LINES = 100; // these are always among them
const ABSENT = -0.07; // the height of a trial that has no value on an axis
let axes = [];

// Heights run from 0 to 1. A brush holds values, so that it stays true when a reload changes the axis.
function scaleOf({ axis: { levels, low, high, log }, digits, values }) {
  if (levels) {
    const places = new Map(levels.map((level, k) => [level, (k + 0.5) / levels.length]));
    const half = 0.5 / levels.length;
    return {
      height: (value) => places.get(value) ?? ABSENT,
      ticks: spread(levels, 9).map((level) => [places.get(level), cut(figure(level, digits), 11)]),
      brush: (from, to) => levels.filter((level) => from <= places.get(level) && places.get(level) <= to),
      test: (brush) => Set.prototype.has.bind(new Set(brush)),
      ends: (brush) => [places.get(brush[0]) - half, places.get(brush.at(-1)) + half],
      words: (brush) => (brush.length > 1 ? `${brush.length} choices` : figure(brush[0], digits)),
    };
  }
  const warp = log ? Math.log10 : (value) => value / 2; // halved, so that no range overflows
  const span = warp(high) - warp(low);
  const height = (value) => (span ? clamp((warp(log ? Math.max(value, low) : value) - warp(low)) / span, 0, 1) : 0.5);
  const shown = digits < 15 ? digits - 3 : 3 + Math.max(Math.round(Math.log10(Math.abs(high / (high - low)))), 0);
  const at = (height) => Number(figure(log ? 10 ** (warp(low) + height * span) : 2 * (warp(low) + height * span), shown));
  const beyond = (sign, test) => (values.some((value) => value !== null && test(value)) ? sign : "");
  const labels = [beyond("≤", (v) => v < low) + figure(low, shown), figure(at(0.5), shown), beyond("≥", (v) => v > high) + figure(high, shown)];
  return {
    height: (value) => (value === null ? ABSENT : height(value)),
    ticks: (span ? [0, 0.5, 1] : [0.5]).map((height) => [height, labels[2 * height]]),
    brush: (from, to) => [from <= 0 ? -Infinity : at(from), to >= 1 ? Infinity : at(to)],
    test: ([from, to]) => (value) => value !== null && from <= value && value <= to,
    ends: (brush) => brush.map(height),
    words: (brush) => brush.map((end) => (Number.isFinite(end) ? figure(end, shown) : "")).join("..").replace(/^\.\.$/, "any"),
  };
}

function brushTests() {
  return axes.flatMap(({ key, scale, values }) => {
    const test = view.brushes[key] && scale.test(view.brushes[key]);
    return test ? [(row) => test(values[row])] : [];
  });
}

function showBrush({ bar }, ends) {
  bar.hidden = !ends;
  if (ends) Object.assign(bar.style, { bottom: `${100 * ends[0]}%`, top: `${100 * (1 - ends[1])}%` });
}

function listenForBrush(axis) {
  const { track, scale, key } = axis;
  const heightOf = (event) => {
    const box = track.getBoundingClientRect();
    return clamp((box.bottom - event.clientY) / box.height, 0, 1);
  };
  let start = null;
  const ends = (event) => [start, heightOf(event)].sort((a, b) => a - b);
  track.addEventListener("pointerdown", (event) => {
    start = heightOf(event);
    track.setPointerCapture(event.pointerId);
  });
  track.addEventListener("pointermove", (event) => start !== null && showBrush(axis, ends(event)));
  track.addEventListener("pointercancel", () => ((start = null), drawParallel()));
  track.addEventListener("pointerup", (event) => {
    if (start === null) return;
    const [from, to] = ends(event);
    const brush = to - from > 0.015 ? scale.brush(from, to) : [];
    start = null;
    view.brushes[key] = brush.length ? brush : null;
    applyFilters();
  });
}

const drawnRows = () => [...kept.slice(0, BEST_LINES), ...spread(kept.slice(BEST_LINES), MOST_LINES - BEST_LINES)];

// A function from a trial's place to the corners of its line on the canvas.
function corners() {
  const origin = $("#parallel").getBoundingClientRect();
  const boxes = axes.map(({ track }) => track.getBoundingClientRect());
  return (row) =>
    axes.map(({ scale, values }, k) => [
      boxes[k].left + boxes[k].width / 2 - origin.left,
      boxes[k].bottom - origin.top - boxes[k].height * scale.height(values[row]),
    ]);
}

function drawParallel() {
  const study = studies[0];
  const canvas = $("#parallel canvas");
  [canvas.width, canvas.height] = [canvas.clientWidth, canvas.clientHeight].map((size) => size * devicePixelRatio);
  const pen = canvas.getContext("2d");
  const line = corners();
  const style = getComputedStyle(canvas);
  pen.scale(devicePixelRatio, devicePixelRatio);
  const stroke = (row, colour, alpha, width = 1) => {
    Object.assign(pen, { strokeStyle: style.getPropertyValue(colour), globalAlpha: alpha, lineWidth: width });
    pen.beginPath();
    for (const corner of line(row)) pen.lineTo(...corner);
    pen.stroke();
  };
  const rows = drawnRows();
  const strength = clamp(40 / rows.length, 0.2, 0.7);
  for (const row of rows.reverse()) {
    if (row >= study.good) stroke(row, "--muted", strength);
    else stroke(row, row < study.good / 5 ? "--best" : "--trial", strength * (1.3 - row / study.good));
  }
  if (kept[0] === 0 && study.good) stroke(0, "--answer", 1, 2.5);
  if (view.trial) stroke(study.columns[0].values.indexOf(view.trial[1]), "--ink", 1, 2);
  for (const axis of axes) {
    const brush = view.brushes[axis.key];
    showBrush(axis, brush && axis.scale.ends(brush));
    axis.aside.textContent = brush ? axis.scale.words(brush) : (axis.axis.aside ?? "");
  }
}

function lineAt(event) {
  const line = corners();
  let nearest = { distance: REACH[event.pointerType] ?? REACH.mouse };
  for (const row of drawnRows()) {
    const points = line(row);
    const k = points.findIndex(([x]) => x > event.offsetX);
    if (k < 1) break;
    const [[x0, y0], [x1, y1]] = [points[k - 1], points[k]];
    const distance = Math.abs(y0 + ((y1 - y0) * (event.offsetX - x0)) / (x1 - x0) - event.offsetY);
    if (distance < nearest.distance) nearest = { distance, row };
  }
  return nearest.row;
}

function buildParallel(study) {
  axes = study.columns.filter((column) => column.axis).map((column) => {
    const scale = scaleOf(column);
    const bar = element("div", { class: "brush", hidden: "" });
    const ticks = scale.ticks.map(([height, words]) => element("span", { style: `bottom:${100 * height}%` }, words));
    const track = element("div", { class: "track" }, bar, ticks);
    const aside = element("small", {});
    $("#parallel").append(element("div", { class: "axis" }, element("b", { title: column.name }, column.name), aside, track));
    return { ...column, scale, bar, track, aside };
  });
  axes.forEach(listenForBrush);
  $("#parallel-scroll").hidden = !axes.length;
  $("#parallel canvas").addEventListener("click", (event) => {
    const row = lineAt(event);
    if (row !== undefined) openTrial(0, study.columns[0].values[row]);
  });
  for (const kind of ["keptchange", "trialchange", "resize"]) addEventListener(kind, drawParallel);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawParallel);
}
