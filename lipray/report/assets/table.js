// The table of all trials. Its filters, the search and the brushes together decide which trials are kept.
const MOST_COLUMNS = 150; // the view of a trial has the rest
const NUMBER = String.raw`[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?`;
const COMPARISONS = {
  "<": (a, b) => a < b,
  "<=": (a, b) => a <= b,
  ">": (a, b) => a > b,
  ">=": (a, b) => a >= b,
  "=": (a, b) => a === b,
};
let table;
let kept = []; // the places of the trials that are kept, the best first

// What a reader typed above a column, as a test of its values.
function columnTest(typed, digits) {
  const words = typed.trim().toLowerCase().replaceAll("−", "-");
  const isNumber = (value) => typeof value === "number";
  const range = words.match(`^(${NUMBER})\\s*\\.\\.\\s*(${NUMBER})$`);
  if (range) return (value) => isNumber(value) && Number(range[1]) <= value && value <= Number(range[2]);
  const [, sign, limit] = words.match(`^([<>]=?|=)?\\s*(${NUMBER})$`) ?? [];
  if (sign) return (value) => isNumber(value) && COMPARISONS[sign](value, Number(limit));
  const hasPoint = words.includes(".");
  return (value) =>
    isNumber(value)
      ? value === Number(limit) || (hasPoint && figure(value, digits).startsWith(words))
      : value !== null && value.toLowerCase().includes(words);
}

// A number finds the trial that has it, and never the digits of a value. Any text finds the cells that hold it.
function searchTest(study) {
  const words = view.search.trim().toLowerCase();
  const ids = study.columns[0].values;
  const [, named, id] = words.match(/^(trial\s*|#)?(\d+)$/) ?? [];
  if (named || !words) return (row) => !words || ids[row] === Number(id);
  const whole = new RegExp(`(?<![\\w.])${id}(?!\\.?\\w)`);
  const holds = (value) => typeof value === "string" && (id ? whole.test(value) : value.toLowerCase().includes(words));
  const texts = study.columns.filter((column) => column.values.some((value) => typeof value === "string"));
  const errors = id ? [] : study.errors.map(holds);
  return (row) =>
    ids[row] === Number(id) || errors[study.errorOf[ids[row]]] || texts.some((column) => holds(column.values[row]));
}

function applyFilters() {
  const tests = [searchTest(studies[0]), ...brushTests()];
  table.setFilter(({ row }) => tests.every((test) => test(row)));
}

// Empty cells come last in either direction.
function compare(a, b, aRow, bRow, column, direction) {
  if (a === null || b === null) return ((a === null) - (b === null)) * (direction === "asc" ? 1 : -1);
  return typeof a !== typeof b ? (typeof a === "number" ? -1 : 1) : (a > b) - (a < b);
}

function definition({ key, kind, name, digits }) {
  let last = {};
  return {
    field: key,
    titleFormatter: () => element("span", { title: `${kind}: ${name}` }, name),
    formatter: (cell) => document.createTextNode(figure(cell.getValue(), digits)),
    cssClass: `of-${kind}`,
    frozen: kind === "id",
    minWidth: kind === "id" ? 72 : 96,
    maxInitialWidth: 260,
    sorter: compare,
    headerFilter: "input",
    headerFilterPlaceholder: "filter",
    headerFilterParams: { elementAttributes: { id: `filter-${key}`, "aria-label": `Filter ${name}` } },
    headerFilterFunc: (typed, value) => {
      if (last.typed !== typed) last = { typed, test: columnTest(typed, digits) };
      return last.test(value);
    },
  };
}

async function buildTable(study) {
  const columns = study.columns.filter(({ kind }, k) => k < MOST_COLUMNS || !["parameter", "metric"].includes(kind));
  const ids = columns[0].values;
  const exists = (key) => columns.some((column) => column.key === key);
  table = new Tabulator("#table", {
    data: ids.map((_, row) => {
      const cells = { row };
      for (const { key, values } of columns) cells[key] = values[row];
      return cells;
    }),
    index: "row",
    columns: columns.map(definition),
    height: "100%",
    rowHeight: 29,
    layout: "fitDataFill",
    headerFilterLiveFilterDelay: 30,
    columnDefaults: { headerSortTristate: true },
    placeholder: "No trial matches.",
    initialSort: view.sort.filter(({ column }) => exists(column)),
    initialHeaderFilter: view.filters.filter(({ field }) => exists(field)),
  });
  await new Promise((resolve) => table.on("tableBuilt", resolve));
  table.on("rowClick", (_, row) => openTrial(0, ids[row.getIndex()]));
  table.on("dataSorting", (sorters) => (view.sort = sorters.map(({ field, dir }) => ({ column: field, dir }))));
  table.on("dataFiltered", (_, rows) => {
    view.filters = table.getHeaderFilters().map(({ field, value }) => ({ field, value }));
    kept = rows.map((row) => row.getData().row); // getIndex would copy each row
    $("#count").textContent = `${kept.length.toLocaleString("en")} of ${ids.length.toLocaleString("en")} trials`;
    dispatchEvent(new Event("keptchange"));
  });
  $("#search").value = view.search;
  $("#search").addEventListener("input", (event) => {
    view.search = event.target.value;
    applyFilters();
  });
  $("#search").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && kept.length) openTrial(0, ids[kept.find((row) => ids[row] == view.search) ?? kept[0]]);
  });
  $("#clear").addEventListener("click", () => {
    view.search = $("#search").value = "";
    view.brushes = {};
    table.clearHeaderFilter();
    applyFilters();
  });
  applyFilters();
}
