// Reloads a watched page. The browser keeps the scroll position, and this keeps the folds that are open.
const QUIET_MS = 3000;
const folds = [...document.querySelectorAll("details")];
const nameOf = (fold) => fold.firstChild.textContent.replace(/[\d,]/g, ""); // its counts grow
for (const fold of folds) fold.open = (history.state ?? []).includes(nameOf(fold));

let timer;
function reloadLater() {
  clearTimeout(timer);
  timer = setTimeout(() => {
    reloadLater();
    if (document.hidden || !getSelection().isCollapsed) return;
    history.replaceState(folds.filter((fold) => fold.open).map(nameOf), "");
    location.reload();
  }, QUIET_MS);
}
// A reader who is scrolling, or pointing at a mark, is not interrupted.
for (const kind of ["scroll", "pointermove", "pointerdown", "keydown"]) addEventListener(kind, reloadLater);
reloadLater();
