import math
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

import lipray
import watched
from lipray.report import write_report
from processes import wait_until
from reports import cone, studied

OFFLINE = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = '"></title></svg></pre><img src="missing.png"><script>document.title = "ran"</script>'


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "These tests need Chromium on PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def visit(browser):
    """Open a file, and fail the test on any message in the console or any request for something else."""
    context, trouble = browser.new_context(offline=True, viewport={"width": 1200, "height": 800}), []

    def visit(path):
        page = context.new_page()
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or trouble.append(r.url))
        page.goto(path.as_uri())
        return page, trouble

    yield visit
    context.close()


def test_the_check_sees_a_request_and_an_error(visit, tmp_path):
    (tmp_path / "bad.html").write_text('<img src="missing.png"><script>nonsense()</script>')
    _, trouble = visit(tmp_path / "bad.html")
    assert (tmp_path / "missing.png").as_uri() in trouble
    assert any("nonsense" in str(entry) for entry in trouble)


def test_all_that_a_user_wrote_stays_text(visit, tmp_path):
    def objective(x):
        if x["<script>"] > 0.9:
            raise ValueError(MARKUP)
        return {"value": x["<script>"] + (x[MARKUP] == "</td>"), MARKUP: MARKUP}

    space = {"<script>": (0, 1), MARKUP: lipray.Choice(["</td>", "$\\x$ & 温度"]), "\x00\ud800": lipray.Int(1, 3)}
    result = lipray.minimize(objective, space, budget=40, method="random", seed=0, constraints=["`<script>` >= 0.01"])
    write_report(result, tmp_path / "report.html", title=MARKUP)
    page, trouble = visit(tmp_path / "report.html")
    assert not trouble
    assert page.locator("script, img").count() == 0
    assert page.title() == f"{MARKUP} · lipray"
    assert page.locator("#answer td:first-child").all_inner_texts() == ["<script>", MARKUP, "��"]
    assert {"<script>", "</td>", "$\\x$ & 温度"} <= set(page.locator("svg text").all_text_contents())
    assert page.locator("#failures pre").is_hidden()
    page.locator("#failures summary").click()
    assert page.locator("#failures pre").inner_text().endswith(f"ValueError: {MARKUP}")


def test_a_page_with_pictures_loads_alone_and_fits_a_phone(visit, tmp_path):
    result = studied(cone, budget=600, lipschitz=3.0, noise=0)
    write_report(result, tmp_path / "report.html")
    page, trouble = visit(tmp_path / "report.html")
    assert page.locator("#map svg image").count()
    for link in page.locator("nav a").all():
        assert page.locator(f"{link.get_attribute('href')} h2").inner_text() == link.inner_text()
    for width in (1200, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not trouble


def test_a_mark_lies_at_its_values_and_names_its_trial(visit, tmp_path):
    space = {"lr": lipray.Float(1e-4, 1, log=True), "size": (0, 10)}
    result = studied(lambda x: -abs(math.log10(x["lr"])), space, 5, x0={"lr": 0.01, "size": 4})
    write_report(result, tmp_path / "report.html")
    page, trouble = visit(tmp_path / "report.html")
    page.locator("#map svg").scroll_into_view_if_needed()
    across, up = (page.locator("#map svg text").get_by_text(tick, exact=True).bounding_box() for tick in ("0.01", "4"))
    where = [across["x"] + across["width"] / 2, up["y"] + up["height"] / 2]
    tip = page.evaluate("([x, y]) => document.elementFromPoint(x, y).textContent", where)
    assert tip == "Trial 0: -2\nlr = 0.01, size = 4"
    assert not trouble


def test_a_watched_page_follows_a_real_run_keeps_the_readers_place_and_then_rests(visit, tmp_path):
    patiently = {"timeout": 120_000}
    with watched.command(tmp_path, "report", "run.db", "--watch") as watcher:
        wait_until((tmp_path / "run.html").exists)
        page, trouble = visit(tmp_path / "run.html")
        headline = page.locator("h1")
        expect(page.locator("#notice")).to_contain_text("Waiting for a study to begin in run.db.")
        with watched.run(tmp_path, 4) as run:
            expect(headline).to_have_text("The best loss so far is 97.", **patiently)
            page.locator("#failures summary").click()
            page.locator("nav a[href='#curves']").click()  # a page that reloads by a tag would stop here
            page.evaluate("scrollBy(0, 60)")
            place = "document.querySelector('#curves').getBoundingClientRect().top"

            watched.allow(tmp_path, 6)
            expect(headline).to_have_text("The best loss so far is 95.", **patiently)
            expect(page.locator("#failures pre")).to_be_visible()
            page.wait_for_function(f"() => Math.abs({place} + 60) < 2")

            watched.allow(tmp_path, 8)
            expect(headline).to_have_text("The best loss found is 93.", **patiently)
            page.wait_for_function(f"() => Math.abs({place} + 60) < 2")
            assert (run.wait(), watcher.wait()) == (0, 0)
    assert page.locator("script, #notice, meta[http-equiv=refresh]").count() == 0
    assert not trouble
