// The view of one trial, and the clicks that open it.
const REACH = { mouse: 12, touch: 24 }; // pixels between a pointer and the mark that it means
const GROUPS = [
  ["", ["status", "goal"]],
  ["Parameters", ["parameter"]],
  ["Metrics", ["metric"]],
  ["Evaluation", ["seconds", "cost", "worker"]],
];

function openTrial(place, id) {
  const study = studies[place];
  const row = study ? study.columns[0].values.indexOf(id) : -1;
  view.trial = row < 0 ? null : [place, id];
  $("#trial").hidden = row < 0;
  dispatchEvent(new Event("trialchange"));
  if (row < 0) return;
  const part = (title, ...content) => [title && element("h3", {}, title), ...content];
  const parts = GROUPS.flatMap(([title, kinds]) => {
    const columns = study.columns.filter((column) => kinds.includes(column.kind) && column.values[row] !== null);
    const entries = columns.flatMap(({ name, kind, values, digits }) => [
      element("dt", {}, name),
      element("dd", {}, figure(values[row], kind === "parameter" ? 17 : digits)),
    ]);
    return columns.length ? part(title, element("dl", {}, entries)) : [];
  });
  $("#trial > div").replaceChildren(
    element(
      "div",
      {},
      element("h2", {}, `Trial ${id}`, study.name && element("em", {}, ` of ${study.name}`)),
      parts,
      id in study.curves && part("Curve", curve(...study.curves[id])),
      id in study.errorOf && part("Error", element("pre", {}, study.errors[study.errorOf[id]])),
      study.folders.includes(id) && part("Folder", element("code", {}, study.root + id)),
    ),
  );
}

function curve(steps, values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const x = (step) => 76 + (240 * (step - steps[0])) / (steps.at(-1) - steps[0] || 1);
  const y = (value) => 100 - (90 * (value / 2 - low / 2)) / (high / 2 - low / 2 || 1);
  const text = (x, y, anchor, words) => shape("text", { x, y, "text-anchor": anchor }, words);
  return shape(
    "svg",
    { viewBox: "0 0 324 124", class: "own" },
    shape("polyline", { points: steps.map((step, k) => [x(step), y(values[k])]).join(" ") }),
    shape("circle", { cx: x(steps.at(-1)), cy: y(values.at(-1)), r: 3 }),
    [...new Set([low, high])].map((value) => text(68, y(value) + 4, "end", figure(value, 5))),
    text(76, 120, "start", `step ${steps[0]}`),
    steps.length > 1 && text(316, 120, "end", String(steps.at(-1))),
  );
}

// The trial nearest to a pointer in a chart. Its marks are lists for each study: see Chart.mark in drawing.py.
function markAt(event) {
  const svg = event.target.closest?.("svg[data-axes]");
  if (!svg) return null;
  const chart = svg.parentNode;
  chart.marks ??= JSON.parse(chart.dataset.marks ?? "[]");
  const [left, bottom, width, height] = JSON.parse(svg.dataset.axes);
  const screen = svg.getScreenCTM();
  const pointer = new DOMPoint(event.clientX, event.clientY).matrixTransform(screen.inverse());
  let nearest = { distance: (REACH[event.pointerType] ?? REACH.mouse) / screen.a };
  for (const [place, ids, xs, ys] of chart.marks) {
    ids.forEach((id, k) => {
      const [x, y] = [left + (width * xs[k]) / 1000, bottom - (height * ys[k]) / 1000];
      const distance = Math.hypot(x - pointer.x, y - pointer.y);
      if (distance < nearest.distance) nearest = { distance, svg, place, id, x, y };
    });
  }
  return nearest.svg ? nearest : null;
}

function listenForTrials() {
  const pointed = shape("circle", { class: "ring", r: 7 });
  const chosen = shape("circle", { class: "ring", r: 7 });
  const ring = (circle, mark) => mark.svg.append(filled(circle, { cx: mark.x, cy: mark.y }, []));
  addEventListener("trialchange", () => chosen.remove());
  addEventListener("pointermove", (event) => {
    const mark = markAt(event);
    for (const svg of $$("svg.pointing")) svg.classList.remove("pointing");
    if (!mark) return pointed.remove();
    mark.svg.classList.add("pointing");
    ring(pointed, mark);
  });
  addEventListener("click", (event) => {
    const link = event.target.closest("[data-trial]");
    const mark = markAt(event);
    if (link) openTrial(0, Number(link.dataset.trial));
    if (mark) openTrial(mark.place, mark.id), ring(chosen, mark);
  });
  $("#trial .close").addEventListener("click", () => openTrial());
  addEventListener("keydown", (event) => event.key === "Escape" && openTrial());
}
