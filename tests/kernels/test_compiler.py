import os
import shutil
import subprocess
import sys
from pathlib import Path

import rtbf

PROGRAM = """
import numpy as np
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import lanes, sum_across

@kernel
def total(values):
    return sum_across(lanes(values)[0])

print(total(np.full((1, 8), 2.0)))
"""


def test_the_cache_notices_an_edit_to_the_vector_code(tmp_path):
    shutil.copytree(
        Path(rtbf.__file__).parent, tmp_path / "rtbf", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "program.py").write_text(PROGRAM)

    def run():
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return float(subprocess.check_output([sys.executable, "program.py"], cwd=tmp_path, env=environment))

    assert run() == 16
    vectors = tmp_path / "rtbf" / "kernels" / "vectors.py"
    vectors.write_text(vectors.read_text().replace("builder.fadd(x,", "builder.fmul( x,"))
    assert run() == 2**8
