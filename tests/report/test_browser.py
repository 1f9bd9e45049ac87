import math
import re
import shutil
from unittest.mock import ANY

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import lipray
import watched
from lipray.cli import main
from lipray.report import write_report
from lipray.results.result import summary_of
from processes import wait_until
from reports import studied

OFFLINE = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = '"></title></svg></pre><img src="missing.png"><script>document.title = "ran"</script>' + "'<!--"
DEVICES = {
    "desktop": {"viewport": {"width": 1200, "height": 800}},
    "phone": {"viewport": {"width": 375, "height": 700}, "has_touch": True, "is_mobile": True},
}
on_both = pytest.mark.parametrize("device", DEVICES)
expect.set_options(timeout=60_000)  # for a busy machine


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "These tests need Chromium on PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


class Reader:
    """Someone at a page, with a mouse or a finger. Any message in the console or request for a file is `trouble`."""

    def __init__(self, context, path):
        self.page = page = context.new_page()
        self.trouble = trouble = []
        self.has_touch = page.viewport_size["width"] < 600
        page.set_default_timeout(60_000)
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or trouble.append(r.url))
        page.goto(path.as_uri())

    def press(self, x, y):
        (self.page.touchscreen.tap if self.has_touch else self.page.mouse.click)(x, y)

    def box(self, locator):
        locator.evaluate("node => node.scrollIntoView({block: 'center', inline: 'center'})")
        return locator.bounding_box()

    def press_on(self, locator):
        box = self.box(locator)
        self.press(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)

    def brush(self, name, low, high):
        """From one share of the axis to another."""
        box = self.box(self.page.locator(f'.axis:has(b[title="{name}"]) .track'))
        x = box["x"] + box["width"] / 2
        heights = box["y"] + box["height"] * (1 - np.linspace(low, high, 4))
        if not self.has_touch:
            self.page.mouse.move(x, heights[0])
            self.page.mouse.down()
            self.page.mouse.move(x, heights[-1], steps=3)
            self.page.mouse.up()
            return
        screen = self.page.context.new_cdp_session(self.page)
        for kind, y in zip(["Start", "Move", "Move", "Move"], heights, strict=True):
            screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": [{"x": x, "y": y}]})
        screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    def press_at_ticks(self, chart, across, up):
        """Where two labels of the axes meet."""
        svg = self.page.locator(f"{chart} svg:visible").first
        self.box(svg)
        across, up = (svg.locator("text").get_by_text(tick, exact=True).bounding_box() for tick in (across, up))
        self.press(across["x"] + across["width"] / 2, up["y"] + up["height"] / 2)

    def column(self, kind):
        return self.page.locator(f".tabulator-cell.of-{kind}")

    def sees_trial(self, number):
        expect(self.page.locator("#trial h2")).to_have_text(re.compile(rf"^Trial {number}\b"))
        expect(self.page.locator("#trial h2")).to_be_in_viewport()
        names, values = (self.page.locator(f"#trial {tag}").all_text_contents() for tag in ("dt", "dd"))
        return dict(zip(names, values, strict=True))

    def sees_count(self, count):
        expect(self.page.locator("#count")).to_have_text(re.compile(f"^{count:,} of "))

    def fits(self):
        return self.page.evaluate("document.documentElement.scrollWidth") <= self.page.viewport_size["width"]


@pytest.fixture
def visit(browser):
    readers = []

    def visit(path, device="desktop", *, waits=True, **options):
        reader = Reader(browser.new_context(offline=True, **DEVICES[device], **options), path)
        readers.append(reader)
        if waits:
            expect(reader.page.locator("html.ready"), str(reader.trouble)).to_be_attached()
        return reader

    yield visit
    for reader in readers:
        reader.page.context.close()
        assert not reader.trouble


def written(result, folder, **options):
    write_report(result, folder / "report.html", **options)
    return folder / "report.html"


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """3,000 trials and their page. Trial 1777 has a folder, and every tenth trial fails."""
    folder = tmp_path_factory.mktemp("large")
    (folder / "1777").mkdir()
    space = {"a": (0, 1), "b": (0, 100), "kind": lipray.Choice(["p", "q", "r"])}
    trials = []
    for k, (a, b) in enumerate(np.random.default_rng(0).random((3000, 2)).tolist()):
        x = {"a": a, "b": 100 * b, "kind": "pqr"[k % 3]}
        outcome = {"value": a + b, "metrics": {"size": k / 1e4}} if k % 10 != 7 else {"error": f"HTTP {429 + k % 4}"}
        status = "failed" if "error" in outcome else "ok"
        trials.append(lipray.Trial(k, x, status, _folders=folder, curve=[(1, 9.5), (4, a + b)], **outcome))
    settings = summary_of(studied(lambda x: 0, space, 1)).settings
    return trials, written(lipray.Result(settings, trials, {}, None), folder)


def test_the_check_sees_a_request_and_an_error(visit, tmp_path):
    (tmp_path / "bad.html").write_text('<img src="missing.png"><script>nonsense()</script>')
    trouble = visit(tmp_path / "bad.html", waits=False).trouble
    assert (tmp_path / "missing.png").as_uri() in trouble
    assert any("nonsense" in str(entry) for entry in trouble)
    trouble.clear()


@on_both
def test_trial_1777_of_3000_is_found_and_shown_whole(visit, large, device):
    trials, path = large
    reader = visit(path, device)
    page = reader.page
    reader.sees_count(3000)
    assert reader.fits()
    page.locator("#search").fill("1777")
    expect(reader.column("id")).to_have_text(["1777"])
    reader.press_on(reader.column("id"))
    facts = reader.sees_trial(1777)
    assert facts == {"status": "failed"} | {name: str(value) for name, value in trials[1777].x.items()}
    assert page.locator("#trial pre").inner_text() == "HTTP 430"
    assert page.locator("#trial code").inner_text() == str(path.parent / "1777")
    assert {"9.5", "step 1", "4"} < set(page.locator("#trial svg text").all_text_contents())
    reader.press_on(page.locator("#trial .close"))
    expect(page.locator("#trial")).to_be_hidden()

    page.locator("#search").fill("trial 1778")
    page.locator("#search").press("Enter")
    assert reader.sees_trial(1778)["size"] == "0.1778"
    assert page.locator("#trial code, #trial pre").count() == 0


@on_both
def test_a_brush_keeps_a_range_together_with_the_filters(visit, large, device):
    trials, path = large
    reader = visit(path, device)
    page = reader.page
    reader.brush("b", 0.2, 0.45)
    aside = page.locator('.axis:has(b[title="b"]) small')
    expect(aside).to_contain_text("..")
    low, high = map(float, aside.inner_text().split(".."))
    assert (low, high) == pytest.approx((20, 45), abs=1)
    inside = [trial for trial in trials if low <= trial.x["b"] <= high]
    reader.sees_count(len(inside))
    reader.brush("kind", 0.4, 0.6)
    reader.sees_count(sum(trial.x["kind"] == "q" for trial in inside))
    page.get_by_label("Filter value").press_sequentially("<0.5")
    kept = [trial for trial in inside if trial.x["kind"] == "q" and (trial.value or 9) < 0.5]
    reader.sees_count(len(kept))
    expect(reader.column("id").first).to_have_text(str(min(kept, key=lambda trial: trial.value).id))
    assert page.locator("#model-chart circle:not(.ring)").count() == len(kept)
    reader.press_on(page.locator("#clear"))
    reader.sees_count(3000)
    assert page.locator(".brush:visible").count() == 0


def test_the_table_sorts_filters_and_searches(visit, large):
    trials, path = large
    reader = visit(path)
    page = reader.page
    ranked = sorted((trial for trial in trials if trial.value is not None), key=lambda trial: trial.value)
    for first in (ranked[0], ranked[-1]):  # the failed ones come last either way
        page.locator(".tabulator-col.of-goal .tabulator-col-title").click()
        expect(reader.column("id").first).to_have_text(str(first.id))
    for column, typed, count in [("trial", "10..19", 10), ("trial", "17", 1), ("status", "FAIL", 300), ("a", ">2", 0)]:
        page.get_by_label(f"Filter {column}", exact=True).press_sequentially(typed)
        reader.sees_count(count)
        page.locator("#clear").click()
    page.locator("#search").fill("http 432")
    reader.sees_count(150)


@on_both
def test_every_point_of_a_front_is_in_view_and_opens_its_trial(visit, tmp_path, device):
    goals = {"gain": "maximize", "cost": "minimize"}
    starts = [{"a": a / 50} for a in range(51)]
    result = studied(lambda x: {"gain": x["a"], "cost": 1000 * x["a"]}, {"a": (0, 1)}, 51, goals=goals, x0=starts)
    reader = visit(written(result, tmp_path), device)
    svg = reader.page.locator("#front svg:visible")
    box = svg.bounding_box()
    assert box["x"] + box["width"] <= reader.page.viewport_size["width"] and reader.fits()
    assert svg.evaluate("svg => svg.getScreenCTM().a") > 0.9  # so its text is not shrunk
    reader.press_at_ticks("#front", "1", "1000")
    assert reader.sees_trial(50) == {
        "gain": "1",
        "cost": "1000",
        "status": "ok, on the front",
        "a": "1",
        "seconds": ANY,
    }
    reader.page.keyboard.press("Escape")
    reader.press_on(reader.page.locator("#front td button").get_by_text("25", exact=True).first)
    assert "the most balanced" in reader.sees_trial(25)["status"]


def test_a_mark_in_any_chart_opens_its_trial(visit, large, tmp_path):
    space = {"lr": lipray.Float(1e-4, 1, log=True), "size": (0, 10)}
    result = studied(lambda x: -abs(math.log10(x["lr"])), space, 12, x0={"lr": 0.01, "size": 5})
    reader = visit(written(result, tmp_path))
    for chart, across, up in [("#parameters", "0.01", "-2"), ("#model", "0.01", "5")]:
        reader.press_at_ticks(chart, across, up)
        assert reader.sees_trial(0)["lr"] == "0.01"
        reader.page.keyboard.press("Escape")

    trials, path = large  # whose marks are a picture
    reader = visit(path)
    assert reader.page.locator("#map svg image").count()
    reader.press_at_ticks("#map", "0.4", "60")
    x = trials[int(reader.page.locator("#trial h2").inner_text().split()[1])].x
    assert (x["a"], x["b"] / 100) == pytest.approx((0.4, 0.6), abs=0.025)
    reader.page.locator("#search").fill("#5")
    left, right = (reader.box(reader.page.locator(".track").nth(k)) for k in (1, 2))
    height = (trials[5].x["a"] + trials[5].x["b"] / 100) / 2
    reader.press((left["x"] + right["x"] + left["width"]) / 2, right["y"] + (1 - height) * right["height"])
    reader.sees_trial(5)


def test_the_model_shows_any_pair_either_way_round(visit, large):
    page = visit(large[1]).page
    for across, up in [("a", "b"), ("b", "a"), ("kind", "b")]:
        page.locator("#model-across").select_option(across)
        page.locator("#model-up").select_option(up)
        for cell in page.locator("#model-chart rect title").all_text_contents()[::37]:
            expected, _, where = cell.partition(" at ")
            x = {"a": 0} | dict(part.split(" = ") for part in where.split(", "))
            assert float(expected) == pytest.approx(float(x["a"]) + float(x["b"]) / 100, abs=0.05)
    page.locator("#model-up").select_option("kind")
    expect(page.locator("#model-words")).to_have_text("Choose two different parameters.")


def test_a_point_of_a_compared_run_opens_that_runs_trial(visit, tmp_path):
    for name, p, q in [("one.db", 0, 500), ("two.db", 10, 100)]:
        goals = {"p": "minimize", "q": "minimize"}
        studied(lambda x, p=p, q=q: {"p": p, "q": q}, budget=1, goals=goals, store=tmp_path / name)
    main(["report", str(tmp_path / "one.db"), str(tmp_path / "two.db")])
    reader = visit(tmp_path / "comparison.html")
    reader.press_at_ticks("#fronts", "10", "100")
    assert reader.sees_trial("0 of two.db")["q"] == "100"


@on_both
@pytest.mark.filterwarnings("ignore::lipray.LiprayWarning")
def test_all_that_a_user_wrote_stays_text(visit, tmp_path, device):
    def objective(x):
        if x["<script>"] > 0.9:
            raise ValueError(MARKUP)
        return {
            f"goal{MARKUP}": x["<script>"] + (x[MARKUP] == "</td>"),
            f"metric{MARKUP}": MARKUP,
            "__proto__": [MARKUP],
        }

    choices = ["</td>", "$\\x$ & 温度", MARKUP]
    space = {"<script>": (0, 1), MARKUP: lipray.Choice(choices), "\x00\ud800": lipray.Int(1, 3)}
    options = {"goals": {f"goal{MARKUP}": "minimize"}, "constraints": ["`<script>` >= 0.01"]}
    result = lipray.optimize(objective, space, budget=40, method="random", seed=0, **options)
    reader = visit(written(result, tmp_path, title=MARKUP), device)
    page = reader.page
    assert page.title() == f"{MARKUP} · lipray"
    assert page.locator("#answer td:first-child").all_inner_texts() == ["<script>", MARKUP, "��"]
    assert {"</td>", "$\\x$ & 温度"} <= set(page.locator("svg text").all_text_contents())
    for names in (".tabulator-col-title", ".axis b"):
        assert {"<script>", MARKUP, f"goal{MARKUP}"} <= set(page.locator(names).all_text_contents())
    assert set(choices) <= set(reader.column("parameter").all_text_contents())
    page.locator("#model-across").select_option(index=1)
    reader.press_on(page.locator("#answer [data-trial]"))
    assert reader.sees_trial(result.best_trial.id)[f"metric{MARKUP}"] == MARKUP
    page.keyboard.press("Escape")
    assert page.locator("#failures pre").is_hidden()
    page.locator("#failures summary").click()
    page.locator("#failures [data-trial]").first.click()
    for error in ("#failures pre", "#trial pre"):
        assert page.locator(error).inner_text().strip().endswith(f"ValueError: {MARKUP}")
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)
    assert reader.fits()


@on_both
def test_without_scripts_it_has_the_answer_and_the_charts(visit, large, device):
    trials, path = large
    page = visit(path, device, waits=False, java_script_enabled=False).page
    best = min((trial for trial in trials if trial.value is not None), key=lambda trial: trial.value)
    assert f"{best.value:.6g}" in page.locator("h1").inner_text()
    assert page.locator("#trials td:visible").first.inner_text().strip() == str(best.id)
    assert [page.locator(f"#{name} svg:visible").count() for name in ("parameters", "curves", "map")] == [3, 1, 1]
    assert page.locator("input:visible, select:visible").count() == 0
    for link in page.locator("nav a").all():
        assert page.locator(f"{link.get_attribute('href')} h2").inner_text() == link.inner_text()


@pytest.mark.parametrize(("low", "high", "tick"), [(1e-12, 5e-12, "4e-12"), (1e7, 1e7 + 500, "10000200")])
def test_the_labels_of_an_axis_are_whole_and_apart(visit, tmp_path, low, high, tick):
    path = written(studied(lambda x: x["a"], {"a": (low, high)}, 9), tmp_path)
    svg = visit(path, "phone").page.locator("#parameters svg:visible")
    assert svg.locator("text").all_text_contents().count(tick) == 2
    frame, *boxes = svg.evaluate("svg => [svg, ...svg.querySelectorAll('text')].map(n => n.getBoundingClientRect())")
    for k, one in enumerate(boxes):
        assert frame["left"] <= one["left"] and frame["top"] <= one["top"] and one["right"] <= 375
        for other in boxes[:k]:
            assert abs(one["y"] - other["y"]) > 8 or one["left"] > other["right"] or one["right"] < other["left"]


def test_a_watched_page_follows_a_real_run_keeps_the_readers_view_and_says_when_it_ends(visit, tmp_path):
    place = "document.querySelector('#curves').getBoundingClientRect().top"

    def sees(reader, headline, count):
        page = reader.page
        expect(page.locator("html.ready h1")).to_have_text(headline, timeout=120_000)
        reader.sees_count(count)
        expect(page.get_by_label("Filter loss")).to_have_value("<99")
        expect(page.locator("#search")).to_have_value("ok")
        expect(page.locator("#failures pre")).to_be_visible()
        expect(page.locator(".brush:visible")).to_have_count(1)
        expect(page.locator("#trial h2")).to_have_text("Trial 1")
        page.wait_for_function(f"() => Math.abs({place} + 60) < 2")

    with watched.command(tmp_path, "report", "run.db", "--watch") as watcher:
        wait_until((tmp_path / "run.html").exists)
        readers = [visit(tmp_path / "run.html", device) for device in DEVICES]
        expect(readers[0].page.locator("#notice")).to_contain_text("Waiting for a study to begin in run.db.")
        with watched.run(tmp_path, 4) as run:
            for reader in readers:
                page = reader.page
                expect(page.locator("html.ready h1")).to_have_text("The best loss so far is 97.", timeout=120_000)
                page.evaluate("() => { window.busy = setInterval(() => dispatchEvent(new Event('pointermove')), 200) }")
                page.get_by_label("Filter loss").press_sequentially("<99")
                page.locator("#search").fill("ok")
                reader.brush("rate", 0, 1)
                reader.sees_count(2)
                page.locator("#failures summary").click()
                page.locator("#failures [data-trial]").click()
                page.locator("nav a[href='#curves']").dispatch_event("click")  # a reload by a tag would stop here
                page.evaluate("scrollBy(0, 60), clearInterval(window.busy)")

            watched.allow(tmp_path, 6)
            for reader in readers:
                sees(reader, "The best loss so far is 95.", 4)
            watched.allow(tmp_path, 8)
            for reader in readers:
                sees(reader, "The best loss found is 93.", 6)
                notice = reader.page.locator("#notice")
                expect(notice).to_have_text(re.compile("^run.db has ended. The budget .* This page is final.$"))
                expect(notice).to_be_in_viewport()
                assert reader.page.locator("html[data-reloads]").count() == 0
            assert (run.wait(), watcher.wait()) == (0, 0)
