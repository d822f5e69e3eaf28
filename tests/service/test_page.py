"""The status page in a real browser."""

import shutil

import pytest

from tests.service.support import examples, exchange, lines, training
from tests.service.test_forecast import sales
from tests.support import classification_table, regression_table

sync_api = pytest.importorskip("playwright.sync_api")
PATIENCE_MS = 120_000
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not installed")
    sync_api.expect.set_options(timeout=PATIENCE_MS)
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        yield page
    assert not faults


def test_the_page_follows_training_and_predicts(page, server):
    expect, fetched = sync_api.expect, []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(server.url)
    expect(page.locator("#about")).to_contain_text("waiting for the first row")
    server.post("/learn", examples(regression_table(150)))
    expect(page.locator("#figures dd").first).to_have_text("150")
    for chart in ("error", "coverage", "throughput", "forgetting"):
        expect(page.locator(f"#{chart} polyline")).to_have_count(1)

    page.get_by_label("x0").fill("0.5")
    page.get_by_role("button", name="Predict").click()
    answer = server.post("/predict", {"features": {"x0": 0.5}})
    expect(page.locator("#answer")).to_contain_text(f"Prediction {answer['prediction']:.4g}")
    page.get_by_role("button", name="Take one now").click()
    expect(page.locator("#snapshot-note")).to_contain_text("is stored")
    expect(page.locator("#snapshots tr").first).to_contain_text("150")
    expect(page.locator("#requests tr", has_text="/predict").locator("td").nth(1)).to_have_text("2")
    rmse = server.status()["recent_metrics"]["rmse"]
    expect(page.locator("#figures div", has_text="Recent RMSE")).to_contain_text(f"{rmse:.4g}")
    exchange(server.address, lines({"x0": 1, "y": MARKUP}))
    expect(page.locator("#skipped tr", has_text="target").locator("td").last).to_have_text("1")
    expect(page.locator("#first-skipped")).to_contain_text(MARKUP)
    assert all(url.startswith(server.url) for url in fetched)


def test_the_page_asks_for_the_token_and_shows_names_as_text(page, db, monkeypatch):
    expect = sync_api.expect
    monkeypatch.setenv("TNKF_TOKEN", "sesame")
    table = classification_table(60, labels=(MARKUP, "plain"))
    with training(db, client={"headers": {"authorization": "Bearer sesame"}}) as server:
        server.post("/learn", examples(table.rename_columns({"x2": MARKUP}), "label"))
        page.goto(server.url)
        for token, state in (("wrong", "the token is wrong"), ("sesame", "training")):
            page.get_by_label("token").fill(token)
            page.get_by_role("button", name="Show the status").click()
            expect(page.locator("#state")).to_have_text(state)
        page.get_by_label(MARKUP).fill("1")
        page.get_by_role("button", name="Predict").click()
        expect(page.locator("#answer")).to_contain_text(f"{MARKUP}: ")
        assert page.locator("img").count() == 0
    expect(page.locator("#state")).to_have_text("the server does not answer")


def test_a_page_of_another_origin_teaches_nothing(page, server):
    page.goto(server.url.replace("127.0.0.1", "localhost") + "/healthz")
    page.evaluate(
        """async ([http, socket]) => {
            const example = JSON.stringify({features: {x: 1}, target: 2});
            const json = {"content-type": "application/json"};
            await Promise.allSettled([
                fetch(http, {method: "POST", mode: "no-cors", body: example}),
                fetch(http, {method: "POST", headers: json, body: example}),
                fetch(socket, {method: "POST", mode: "no-cors", body: '\\n{"x": 1, "y": 2}\\n'}),
            ]);
        }""",
        [server.url + "/learn", server.address.replace("tcp", "http")],
    )
    assert server.post("/snapshot")["rows"] == 0
    assert server.status()["connections"]["refused"] >= 1


def test_the_page_shows_a_forecast_against_real_times(page, server):
    server.post("/learn", sales(0, 70, shops=(MARKUP, "b")))
    page.goto(server.url)
    sync_api.expect(page.locator("#forecast polygon")).to_have_count(1)
    sync_api.expect(page.locator("#forecast-title")).to_contain_text(MARKUP)
    sync_api.expect(page.locator("#forecast")).to_contain_text("2024-03-24")
