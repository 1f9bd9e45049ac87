"""How long the report of a large study takes to write, how large it is, and how soon it answers a filter.

It needs Playwright and Chromium.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, CDPSession, Page, sync_playwright

import lipray
from lipray.report import write_report
from lipray.results.result import summary_of
from results import Table, arguments, publish

OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# From a key to the frame that shows the new rows, lines and picture.
TYPING = """async ([selector, words]) => {
  const input = document.querySelector(selector);
  const done = new Promise((resolve) => addEventListener("keptchange", resolve, { once: true }));
  const began = performance.now();
  input.value = words;
  for (const kind of ["input", "keyup"]) input.dispatchEvent(new Event(kind));
  await done;
  await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
  return performance.now() - began;
}"""
GOAL = "[id^=filter-goal]"
FILTERS = [("#search", "1777"), ("#search", "adam"), ("#search", ""), (GOAL, "<9"), (GOAL, "2..30"), (GOAL, "")]


def study(trials: int, parameters: int, goals: int) -> lipray.Result:
    """Uniform points, which compress worst, with two metrics and a curve each. One in twenty fails."""
    rng = np.random.default_rng(0)
    space = {"optimiser": lipray.Choice(["adam", "sgd", "lion"])} | {f"p{k}": (-1, 1) for k in range(1, parameters)}
    names = [f"goal{k}" for k in range(goals)]
    with lipray.Study(space, goals=dict.fromkeys(names, "minimize"), budget=trials, method="random") as empty:
        settings = summary_of(empty.result()).settings
    centres = rng.uniform(-1, 1, (goals, parameters - 1))
    made = []
    for k, point in enumerate(rng.uniform(-1, 1, (trials, parameters - 1))):
        x = dict(zip(space, [space["optimiser"].options[k % 3], *point.tolist()], strict=True))
        record = {"worker": f"w{k % 16}", "started": 1e9 + k, "finished": 1e9 + k + 15, "seconds": 14 + rng.random()}
        values = ((point - centres) ** 2).sum(axis=1).tolist()
        if k % 20 == 7:
            made.append(lipray.Trial(k, x, "failed", error=f"MemoryError: {rng.random():.4f} GB too few", **record))
            continue
        if goals == 1:
            record |= {"value": values[0], "curve": [(step, values[0] + 9 / step - 0.9) for step in range(1, 11)]}
        metrics = {"memory": rng.random(), "epochs": k % 50}
        made.append(lipray.Trial(k, x, "ok", values=dict(zip(names, values, strict=True)), metrics=metrics, **record))
    return lipray.Result(settings, made, {}, None)


def filtering(page: Page, session: CDPSession) -> list[str]:
    """The milliseconds of the page's main thread, and of the clock."""

    def cpu_time() -> float:
        return next(m["value"] for m in session.send("Performance.getMetrics")["metrics"] if m["name"] == "ThreadTime")

    marks, waits = [cpu_time()], []
    for typed in FILTERS:
        waits.append(page.evaluate(TYPING, list(typed)))
        marks.append(cpu_time())
    return [f"{np.median(each):.0f} ({max(each):.0f})" for each in (1000 * np.diff(marks), waits)]


def measured(browser: Browser, path: Path, trials: int, parameters: int, goals: int) -> list[object]:
    result = study(trials, parameters, goals)
    began = time.process_time()
    write_report(result, path)
    seconds = time.process_time() - began
    with browser.new_context(offline=True, viewport={"width": 1200, "height": 800}) as context:
        page = context.new_page()
        began = time.perf_counter()
        page.goto(f"{path.as_uri()}#trials")
        page.wait_for_selector("html.ready", state="attached", timeout=120_000)
        opening = time.perf_counter() - began
        session = context.new_cdp_session(page)
        session.send("Performance.enable")
        cpu, wall = filtering(page, session)
        page.locator(".tabulator-col.of-goal .tabulator-col-title").first.click()
        when_sorted, _ = filtering(page, session)
    size = path.stat().st_size / 1e6
    return [f"{trials:,}", parameters, goals, f"{seconds:.1f}", f"{size:.1f}", f"{opening:.1f}", wall, cpu, when_sorted]


def main() -> None:
    given = arguments(__doc__).parse_args()
    sizes = [(9, 2, 1)] if given.tiny else [(30_000, 12, 1), (3_000, 12, 1), (1_000, 14, 20)]
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        rows = [measured(browser, Path(folder, f"{k}.html"), *size) for k, size in enumerate(sizes)]
    table = Table(
        "The report of a large study",
        "Made-up trials at random points, with two metrics, and with a curve where there is one goal. Writing is CPU "
        "time, from a loaded result. Opening is wall time in Chromium without a GPU, on a busy machine. A filter runs "
        "from the key to the redrawn page: the median of 6, and the longest. Its CPU time is the main thread's.",
        [
            "trials",
            "parameters",
            "goals",
            "writing (s)",
            "size (MB)",
            "opening (s)",
            "a filter (ms)",
            "its CPU (ms)",
            "CPU if sorted (ms)",
        ],
        rows,
        "A sorted table is sorted again after each filter. Reading a store takes further time. Of many goals, "
        "only the first four get a model.",
    )
    publish(given, [table])


if __name__ == "__main__":
    main()
