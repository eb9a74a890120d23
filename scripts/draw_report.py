"""Take the manual's picture of the report.

    python scripts/draw_report.py microglia.h5ad

The data are the microglia of Velmeshev et al. 2019 (Science 364:685, SRA PRJNA434002): raw counts, with
``condition`` and ``donor`` in ``obs``. It needs Chromium, and the ``test`` extra.
"""

import argparse
import io
import shutil
import tempfile
from pathlib import Path

import scanpy as sc
from PIL import Image
from playwright.sync_api import sync_playwright

import droprobust as dr

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "report.png"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the microglia, as .h5ad")
    adata = sc.read_h5ad(parser.parse_args().data)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.tl.rank_genes_groups(adata, "condition", groups=["ASD"], reference="Control", method="wilcoxon")
    dr.tl.audit(adata, donor="donor")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        dr.report(adata, Path(folder, "report.html"))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 1080})
        page.goto(Path(folder, "report.html").as_uri())
        page.wait_for_selector("#genes form:visible")
        Image.open(io.BytesIO(page.screenshot())).convert("RGB").quantize(128).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
