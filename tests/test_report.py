"""The report, as text and in a real browser."""

import os
import shutil

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import droprobust as dr

HOSTILE = ["<img src=x onerror=alert(1)>", "=1+1", '</script>"$a_b$\t', "MARCH1"]


@pytest.fixture(scope="module")
def adata():
    adata = dr.datasets.simulate(900, 200)
    names = np.array(adata.var_names, object)
    names[np.flatnonzero(adata.var["planted"])[:1]] = HOSTILE[:1]
    names[np.argsort(-adata.var["true_log2fc"].to_numpy())[:3]] = HOSTILE[1:]
    adata.var_names = names
    adata.obs["type"] = pd.Categorical(np.repeat(["<b>B</b>", "T", "rare"], [600, 296, 4]))
    with pytest.warns(UserWarning, match="Skipped"):
        dr.tl.audit(adata, "condition", by="type", donor="donor", test="ql_f")
    return adata


@pytest.fixture(scope="module")
def path(adata, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    dr.report(adata, path)
    return path


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser, path):
    page, trouble = browser.new_page(offline=True), []
    for event in "pageerror", "dialog", "console":
        page.on(event, lambda what: trouble.append(what))
    page.on(
        "request",
        lambda request: request.url.startswith(("file:", "data:", "blob:")) or trouble.append(request),
    )
    page.goto(path.as_uri())
    page.wait_for_selector("#comparison-1 input:visible")
    yield page
    assert not trouble
    page.close()


def column(page, number):
    return page.locator(f"#comparison-1 .verdicts tbody td:nth-child({number})").all_text_contents()


def first_table(adata):
    return dr.get.verdict_df(adata).query("comparison == '<b>B</b>'")


@pytest.mark.slow
def test_it_begins_with_conclusions_and_warnings_and_names_stay_text(adata, page):
    assert page.locator("h2").all_text_contents() == [
        "Conclusions",
        "Warnings",
        "Overview",
        "<b>B</b>",
        "T",
        "Methods",
    ]
    assert (
        page.locator(".conclusions li").all_text_contents()
        == dr.get.conclusions(adata).replace("`", "").splitlines()
    )
    assert "In rare: Skipped" in page.inner_text(".warnings")
    assert column(page, 1) == first_table(adata)["gene"].tolist()
    assert set(HOSTILE[1:]) <= set(column(page, 1))
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 400)")
    assert page.locator("figure img").count() > 0
    assert all(
        words in page.inner_text(".methods") for words in ("quasi-likelihood F", "0.01", dr.__version__)
    )


@pytest.mark.slow
def test_the_table_is_sorted_searched_and_saved(adata, page):
    genes = first_table(adata)
    page.click("#comparison-1 [data-column=padj] button")
    assert [float(text) for text in column(page, 4)] == sorted(float(f"{p:.2g}") for p in genes["padj"])
    page.click("#comparison-1 [data-column=padj] button")
    assert float(column(page, 4)[0]) == pytest.approx(genes["padj"].max(), rel=0.05)
    with page.expect_download() as download:
        page.click("#comparison-1 .save")
    saved = pd.read_csv(download.value.path(), sep="\t").set_index("gene")
    assert set(saved.index) == {"'=1+1" if gene == "=1+1" else gene for gene in genes["gene"]}
    assert sorted(saved["n_erase"]) == sorted(genes["n_erase"])
    assert saved["log2fc"].min() == pytest.approx(genes["log2fc"].min(), abs=0.01)
    page.fill("#comparison-1 input", "march")
    assert column(page, 1) == ["MARCH1"]


@pytest.mark.parametrize("width", [360, 1400])
def test_the_page_fits_the_screen(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_single_analysis_reports_its_warnings_or_none(tmp_path):
    for n_cells, words in (400, "<p>none</p>"), (60, "One group has only"):
        adata = dr.datasets.simulate(n_cells, 100)
        with pytest.warns(UserWarning, match=words) if n_cells < 100 else np.errstate():
            dr.tl.de_fit(adata, "condition")
        dr.tl.diagnose(adata)
        dr.report(adata, tmp_path / "one.html")
        assert words in (tmp_path / "one.html").read_text(encoding="utf-8")


def test_results_without_their_counts_lack_only_the_genes_figures(adata, tmp_path):
    dr.write_results(adata, tmp_path / "results.h5ad")
    dr.report(ad.read_h5ad(tmp_path / "results.h5ad"), tmp_path / "bare.html")
    assert "The genes cannot be drawn" in (tmp_path / "bare.html").read_text(encoding="utf-8")


def test_bad_paths_and_missing_steps_write_nothing(adata, tmp_path):
    with pytest.raises(ValueError, match=r"ends in \.html"):
        dr.report(adata, tmp_path / "data.h5ad")
    with pytest.raises(FileNotFoundError, match="no folder"):
        dr.report(adata, tmp_path / "absent" / "report.html")
    with pytest.raises(ValueError, match=r"dr\.tl\.diagnose"):
        dr.report(dr.tl.de_fit(adata, "condition", copy=True), tmp_path / "report.html")
    assert not list(tmp_path.iterdir())


def test_the_overview_shows_each_verdicts_share(adata):
    ax, table = dr.pl.overview(adata, show=False), dr.get.verdict_df(adata)
    shares = pd.crosstab(table["comparison"], table["verdict"], normalize="index") * 100
    assert len(ax.containers) == shares.shape[1]
    for bars in ax.containers:
        np.testing.assert_allclose([bar.get_width() for bar in bars], shares[bars.get_label()])
