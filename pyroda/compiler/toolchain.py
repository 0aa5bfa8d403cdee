"""Finds a C++ compiler, builds shared objects, and caches them on disk."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from importlib import resources
from pathlib import Path

from pyroda.compiler.rules.pointwise import BINARY_FUNCTIONS, UNARY_FUNCTIONS
from pyroda.compiler.step import NotCompilable

# Nothing here lets the compiler assume that numbers are finite, or reorder arithmetic.
_FLAGS = (
    *("-std=c++17", "-shared", "-fPIC", "-w", "-fopenmp-simd", "-fno-exceptions", "-fno-builtin"),
    *("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"),
    *("-fwrapv", "-fno-strict-aliasing"),
)
# Tried in turn. The passes that the first leaves out turn selections into branches, which GCC
# then fails to vectorise.
_TUNINGS = (
    ("-O2", "-march=native", "-fno-tree-sink", "-fno-thread-jumps", "-fno-tree-pre"),
    ("-O2", "-march=native"),
    ("-O2",),
)
_TIME_LIMIT = 300  # seconds
_DIGEST_SIZE = hashlib.sha256().digest_size


class Build:
    """The shared object for some code, which may not exist yet."""

    def __init__(self, code: str) -> None:
        self.command = _find_compiler()
        self.text = _preamble() + code
        status = os.stat(self.command[0])
        compiler = (
            self.command,
            os.path.realpath(self.command[0]),
            status.st_mtime,
            status.st_size,
        )
        identity = repr((self.text, compiler, _FLAGS, _TUNINGS, _processor()))
        self.name = hashlib.sha256(identity.encode()).hexdigest()[:40] + ".so"

    def cached(self) -> ctypes.CDLL | None:
        """The library, if an intact one is on disk."""
        for directory in _cache_directories():
            with contextlib.suppress(OSError):
                # Loading a damaged library can kill the process, so each ends in its own digest.
                content = (directory / self.name).read_bytes()
                if content == _sealed(content[:-_DIGEST_SIZE]):
                    return ctypes.CDLL(str(directory / self.name))
        return None

    def compile(self) -> ctypes.CDLL:
        try:
            with tempfile.TemporaryDirectory(prefix="pyroda-") as scratch:
                built = Path(scratch, self.name)
                self._run_compiler(built)
                self._store(_sealed(built.read_bytes()))
                return self.cached() or ctypes.CDLL(str(built))
        except (OSError, subprocess.TimeoutExpired) as error:
            raise NotCompilable(f"the C++ compiler {self.command[0]} failed: {error}") from error

    def _run_compiler(self, target: Path) -> None:
        source = target.with_suffix(".cpp")
        source.write_text(self.text)
        libraries = ["-lmvec", "-lm"] if _vector_functions() else ["-lm"]
        for tuning in _TUNINGS:
            command = [*self.command, *_FLAGS, *tuning, str(source), "-o", str(target), *libraries]
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIME_LIMIT
            )
            if not done.returncode:
                return
        lines = done.stderr.decode(errors="replace").splitlines()
        raise OSError(next((x for x in lines if "error" in x), f"exit status {done.returncode}"))

    def _store(self, content: bytes) -> None:
        for directory in _cache_directories():
            with contextlib.suppress(OSError):
                directory.mkdir(mode=0o700, parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=directory) as staging:
                    Path(staging, self.name).write_bytes(content)
                    os.replace(Path(staging, self.name), directory / self.name)
                return


def _sealed(content: bytes) -> bytes:
    return content + hashlib.sha256(content).digest()


def _find_compiler() -> list[str]:
    chosen = os.environ.get("CXX", "").strip()
    for candidate in [chosen] if chosen else ["c++", "g++", "clang++"]:
        with contextlib.suppress(ValueError):
            name, *options = [candidate] if shutil.which(candidate) else shlex.split(candidate)
            if path := shutil.which(name):
                return [path, *options]
    raise NotCompilable("no C++ compiler was found" + (f" at CXX={chosen}" if chosen else ""))


def _cache_directories() -> list[Path]:
    """Where to keep libraries. Without a usable one, they live only as long as the process."""
    if chosen := os.environ.get("PYRODA_CACHE_DIR"):
        return [Path(chosen).absolute()]
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    base = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or default))
    return [base / "pyroda"] if base.is_absolute() else []


@functools.cache
def _processor() -> list[str]:
    """What ``-march=native`` and the vector library depend on."""
    description = [platform.machine(), *platform.libc_ver()]
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return [*description, platform.node()]
    return description + [x for x in first if x.startswith(("model", "flags", "Features", "CPU "))]


@functools.cache
def _vector_functions() -> frozenset[str]:
    """The functions that glibc's libmvec has x86 vector versions of."""
    try:
        library = ctypes.CDLL("libmvec.so.1")
    except OSError:
        return frozenset()
    symbols = {name: f"_ZGVdN4v_{name}" for name in UNARY_FUNCTIONS}
    symbols |= {name: f"_ZGVdN4vv_{name}" for name in BINARY_FUNCTIONS}
    return frozenset(name for name, symbol in symbols.items() if hasattr(library, symbol))


@functools.cache
def _preamble() -> str:
    declarations = [
        f"{macro}({name}, {'VECTOR' if name in _vector_functions() else 'PURE'})"
        for macro, names in (("UNARY", UNARY_FUNCTIONS), ("BINARY", BINARY_FUNCTIONS))
        for name in names
    ]
    headers = [(resources.files(__package__) / x).read_text() for x in ("scalars.h", "kernels.h")]
    return "\n".join([f"#define LIBRARY_FUNCTIONS {' '.join(declarations)}", *headers])
