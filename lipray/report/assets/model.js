// The model's picture of two parameters. model.py has worked out a grid for every pair.
const SHADES = 99_999;
const MOST_DOTS = 150;
let drawDots; // on the present picture

// From 0 to 1 along an axis of the picture; NaN for a value that is not on it.
function placeOn({ values, isChoice, log }, value) {
  if (isChoice || value === null) return values.includes(value) ? (values.indexOf(value) + 0.5) / values.length : NaN;
  if (value < values[0] || value > values.at(-1)) return NaN;
  const warp = log ? Math.log : Number;
  const k = Math.max(values.findIndex((edge) => edge >= value), 1);
  const part = (warp(value) - warp(values[k - 1])) / (warp(values[k]) - warp(values[k - 1]));
  return (k - 0.5 + part) / values.length;
}

function drawModel(model) {
  const [i, j, g] = ["across", "up", "goal"].map((name) => $(`#model-${name}`).selectedIndex);
  const [across, up, goal] = [model.axes[i], model.axes[j], model.goals[g]];
  const picture = model.pictures[i < j ? `${i},${j}` : `${j},${i}`];
  const chart = $("#model-chart");
  const say = (...content) => $("#model-words").replaceChildren(...content);
  chart.replaceChildren();
  if (chart.clientWidth < 160) return;
  if (!picture) return say(i === j ? "Choose two different parameters." : "No good trial has both of these parameters.");

  const { low, high, shades } = picture.goals[g];
  const expected = (shade) => low * (1 - shade / SHADES) + high * (shade / SHADES);
  const loss = (shade) => (goal.aim === null ? goal.sign * shade : Math.abs(expected(shade) - goal.aim));
  const sorted = shades.filter((shade) => shade >= 0).sort((a, b) => loss(a) - loss(b));
  const [best, worst] = [sorted[0], sorted.at(-1)];
  // By rank, since a few very poor cells would leave all the good ones alike.
  const merits = new Map(sorted.map((shade, k) => [shade, 1 - k / sorted.length]));
  const amount = (shade) => figure(expected(shade), goal.digits - 2);
  const labelOf = (axis, k) => cut(figure(axis.values[k], axis.digits < 15 ? axis.digits - 3 : 15), 14);
  const longest = (axis) => 7 * Math.max(...axis.values.map((_, k) => labelOf(axis, k).length));
  const isSlanted = across.isChoice && longest(across) * across.values.length > chart.clientWidth - 120;
  const left = longest(up) + 32;
  const bottom = chart.clientHeight - (isSlanted ? 0.64 * longest(across) + 40 : 44);
  const [width, height] = [chart.clientWidth - left - 18, bottom - 8];
  const [cellWidth, cellHeight] = [width / across.values.length, height / up.values.length];

  const cells = across.values.flatMap((_, a) =>
    up.values.map((_, u) => {
      const shade = shades[i < j ? a * up.values.length + u : u * across.values.length + a];
      const box = { x: left + a * cellWidth, y: bottom - (u + 1) * cellHeight, width: cellWidth, height: cellHeight };
      const look = shade < 0 ? { class: "forbidden" } : { "fill-opacity": 0.05 + 0.85 * merits.get(shade) ** 2 };
      const where = `${across.name} = ${labelOf(across, a)}, ${up.name} = ${labelOf(up, u)}`;
      return shape("rect", { ...box, ...look }, shape("title", {}, `${shade < 0 ? "not allowed" : amount(shade)} at ${where}`));
    }),
  );
  const ticks = (axis, most) => spread([...axis.values.keys()], axis.isChoice ? Infinity : most);
  const text = (x, y, anchor, words, turn = 0) =>
    shape("text", { "text-anchor": anchor, transform: `translate(${x} ${y}) rotate(${turn})` }, words);
  const labels = [
    ...ticks(across, width > 5 * (longest(across) + 12) ? 5 : 3).map((k) =>
      text(left + (k + 0.5) * cellWidth, bottom + 16, isSlanted ? "end" : "middle", labelOf(across, k), isSlanted ? -40 : 0),
    ),
    ...ticks(up, 5).map((k) => text(left - 6, bottom - (k + 0.5) * cellHeight + 4, "end", labelOf(up, k))),
    text(left + width / 2, chart.clientHeight - 6, "middle", across.name),
    text(12, bottom - height / 2, "middle", up.name, -90),
  ];

  const frame = { viewBox: `0 0 ${chart.clientWidth} ${chart.clientHeight}`, "data-axes": `[${[left, bottom, width, height]}]` };
  const layer = shape("g", {});
  chart.append(shape("svg", { class: "own", ...frame }, cells, labels, layer));
  const columns = studies[0].columns;
  const [xs, ys] = [across, up].map((axis) => columns.find((column) => column.key === axis.key)?.values ?? []);
  drawDots = () => {
    const dots = kept
      .slice(0, MOST_DOTS)
      .map((row) => [columns[0].values[row], placeOn(across, xs[row] ?? null), placeOn(up, ys[row] ?? null)])
      .filter(([, x, y]) => !Number.isNaN(x + y));
    chart.marks = [[0, dots.map(([id]) => id), ...[1, 2].map((k) => dots.map((dot) => 1000 * dot[k]))]];
    const circles = dots.reverse().map(([id, x, y]) => {
      const look = id === picture.trial ? { class: "anchor", r: 5 } : { r: 2.5 };
      return shape("circle", { cx: left + x * width, cy: bottom - y * height, ...look });
    });
    layer.replaceChildren(...circles);
  };
  drawDots();

  const key = (look, ...meaning) => element("span", {}, element("i", { class: look }), element("span", {}, meaning));
  const anchor = element("button", { "data-trial": picture.trial }, `trial ${picture.trial}`);
  const keys = [
    key("shades", `expected ${goal.name}, from ${amount(best)} (best) to ${amount(worst)}, shaded by rank`),
    key("answer round", anchor, ", which gives the other parameters"),
    shades.includes(-1) && key("forbidden", "breaks a constraint"),
  ];
  say(element("p", {}, goal.words), element("div", { class: "legend" }, keys));
}

function buildModel(model) {
  const lists = { across: [model.axes, model.first[0]], up: [model.axes, model.first[1]], goal: [model.goals, 0] };
  for (const [name, [entries, first]] of Object.entries(lists)) {
    const select = $(`#model-${name}`);
    const names = entries.map((entry) => entry.name);
    select.append(...names.map((words) => new Option(words)));
    select.selectedIndex = names.includes(view.model[name]) ? names.indexOf(view.model[name]) : first;
    view.model[name] = names[select.selectedIndex];
    select.addEventListener("change", () => {
      view.model[name] = names[select.selectedIndex];
      drawModel(model);
    });
  }
  addEventListener("resize", () => drawModel(model));
  addEventListener("keptchange", () => drawDots?.());
  drawModel(model);
}
