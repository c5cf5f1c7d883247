import os
import shutil
import subprocess
import sys

from keras_minn.native import compiler

KERNEL = """
from compiler import kernel
from sizes import TILE

@kernel("n")
def room(count):
    return TILE * count

print(room(2), len(room.stats.cache_hits))
"""


def test_a_kernel_is_compiled_again_when_what_it_imports_changes(tmp_path):
    shutil.copy(compiler.__file__, tmp_path)
    (tmp_path / "room.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def result_and_hits(tile):
        (tmp_path / "sizes.py").write_text(f"TILE = {tile}")
        command = [sys.executable, "-B", "-c", "import room"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [result_and_hits(tile) for tile in (48, 48, 64)] == [["96", "0"], ["96", "1"], ["128", "0"]]
