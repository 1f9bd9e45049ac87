// Starts the page, and reloads a watched one so that the reader finds everything as it was.
const QUIET_MS = 3000;
const SCROLLERS = ["#parallel-scroll", ".tabulator-tableholder", "#trial > div"];

async function unpacked() {
  const text = atob($("#data").textContent);
  const bytes = new Uint8Array(text.length).map((_, k) => text.charCodeAt(k));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// The place is kept by its section, since those above it grow.
function remember() {
  const section = $$("section").find((section) => section.getBoundingClientRect().bottom > 0);
  view.place = scrollY && section && [section.id, section.getBoundingClientRect().top];
  view.folds = $$("details[open]").map((fold) => fold.dataset.fold);
  view.focus = document.activeElement.id;
  for (const selector of SCROLLERS) view.scrolls[selector] = [$(selector)?.scrollLeft, $(selector)?.scrollTop];
  history.scrollRestoration = "manual";
  history.replaceState(view, "");
}

function restorePlace() {
  const section = view.place && document.getElementById(view.place[0]);
  if (section) scrollBy(0, section.getBoundingClientRect().top - view.place[1]);
  else if (view.place === 0) scrollTo(0, 0);
}

// A reader who is scrolling, typing or pointing is not interrupted.
function reloadWhenQuiet() {
  let timer;
  function later() {
    clearTimeout(timer);
    timer = setTimeout(() => {
      later();
      if (document.hidden || !getSelection().isCollapsed || $(":active, select:hover")) return;
      remember();
      location.reload();
    }, QUIET_MS);
  }
  for (const kind of ["scroll", "pointermove", "pointerdown", "keydown", "input"]) addEventListener(kind, later, true);
  later();
}

async function start() {
  const root = document.documentElement;
  root.classList.add("scripted");
  for (const fold of $$("details")) fold.open = view.folds.includes(fold.dataset.fold);
  restorePlace();
  try {
    const data = await unpacked();
    studies = data.studies;
    listenForTrials();
    if (data.model) buildModel(data.model);
    if ($("#table")) {
      buildParallel(studies[0]);
      await buildTable(studies[0]);
    }
    if (view.trial) openTrial(...view.trial);
    for (const [selector, offsets] of Object.entries(view.scrolls)) $(selector)?.scrollTo(...offsets);
    if (view.focus) document.getElementById(view.focus)?.focus({ preventScroll: true });
    restorePlace();
    addEventListener("beforeunload", remember);
    root.classList.add("ready");
  } catch (error) {
    root.classList.remove("scripted"); // in a browser that is too old, it is the page without scripts
    throw error;
  } finally {
    if ("reloads" in root.dataset) reloadWhenQuiet();
  }
}
start();
