"""Compiles the CPU kernels into the wheel. Without a C compiler the package still installs, and runs on torch."""

import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = "torch_adadmm/linalg/kernels/kernels.c"
LIBRARY = "torch_adadmm/linalg/kernels/libkernels.so"
FLAGS = ("-O3", "-std=gnu11", "-fPIC", "-shared", "-fopenmp-simd", "-fno-trapping-math")


class CompileKernels(BuildHookInterface):
    """Only an editable install writes to the checkout, whose library may be in use while a wheel is built."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        built = Path(self._scratch.name, "libkernels.so")
        compiled = self._compile(built)
        if version == "editable":
            # A process that has the old library mapped would crash if the file were rewritten in place.
            Path(self.root, LIBRARY).unlink(missing_ok=True)
            if compiled:
                shutil.copy(built, Path(self.root, LIBRARY))
        elif compiled:
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
            build_data["force_include"][str(built)] = LIBRARY

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

    def _compile(self, library: Path) -> bool:
        compiler = shlex.split(os.environ.get("CC") or "cc")
        try:
            subprocess.run([*compiler, *FLAGS, "-o", library, Path(self.root, SOURCE)], check=True, timeout=300)
        except (OSError, subprocess.SubprocessError) as error:
            self.app.display_warning(f"The CPU kernels were not compiled, so training will be slower: {error}")
            return False
        return True
