"""Find the few cells, or the one donor, that change a differential expression result."""

from importlib.metadata import version

from droprobust import datasets, get, pl, tl
from droprobust._report.page import report
from droprobust._set_files.gene_set_files import read_gmt
from droprobust._store.files import read_results, write_results
from droprobust._threads import set_threads

__version__ = version("droprobust")
__all__ = [
    "__version__",
    "datasets",
    "get",
    "pl",
    "read_gmt",
    "read_results",
    "report",
    "set_threads",
    "tl",
    "write_results",
]
