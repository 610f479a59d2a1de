from contextlib import closing

import pytest
from browsers import chromium

pytest.register_assert_rewrite("plant", "masters", "scenario", "soft_plc")

from guarded import Guarded
from plant import Site


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.close()


@pytest.fixture
def guarded(site):
    """Neither configured nor started."""
    with closing(Guarded(site)) as gate:
        yield gate


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1366, "height": 900}) as context:
        page, problems = context.new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "request",
            lambda request: problems.append(request.url) if "//127.0.0.1:" not in request.url else None,
        )
        yield page
        assert not problems
