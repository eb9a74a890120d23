import subprocess
import sys


def test_importing_loads_no_heavy_library():
    heavy = {"matplotlib", "jax", "numba", "scanpy"}
    code = f"import sys, droprobust; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
