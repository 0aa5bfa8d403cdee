"""Finds a C++ compiler, builds shared objects, and caches them on disk."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Literal

from pyroda.compiler.rules.pointwise import BINARY_FUNCTIONS, UNARY_FUNCTIONS
from pyroda.compiler.step import NotCompilable

# Nothing here lets the compiler assume that numbers are finite, or reorder arithmetic.
_ARITHMETIC = (
    *("-fopenmp-simd", "-fno-builtin", "-fno-math-errno", "-fno-trapping-math"),
    *("-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing"),
)
_FLAGS = ("-std=c++17", "-shared", "-w", "-fno-exceptions", *_ARITHMETIC)
_MICROSOFT_FLAGS = ("/nologo", "/std:c++17", "/LD", "/MD", "/w", "/O2", "/fp:precise", "/utf-8")
# Tried in turn. The passes that the first leaves out turn selections into branches, which GCC
# then fails to vectorise.
_TUNINGS = (
    ("-O2", "-march=native", "-fno-tree-sink", "-fno-thread-jumps", "-fno-tree-pre"),
    ("-O2", "-march=native"),
    ("-O2",),
)
_TIME_LIMIT = 300  # seconds
_ZIG_TIME_LIMIT = 900  # its first link on Windows builds the C runtime
_DIGEST_SIZE = hashlib.sha256().digest_size
_ENTRY_POINT = re.compile(r'extern\s+"C"\s+(?=int\s+\w+\s*\()')
# For each build of Python: the target of vcvarsall.bat, and the folder of Visual Studio's clang.
_WINDOWS_TARGETS = {"win-amd64": ("x64", "x64"), "win-arm64": ("arm64", "ARM64")}


@dataclass(frozen=True)
class _Compiler:
    command: tuple[str, ...]
    dialect: Literal["gnu", "zig", "cl", "clang-cl"]
    variables: dict[str, str] = field(default_factory=dict)  # to add to its environment

    def attempts(self, source: str, target: str) -> list[list[str]]:
        """Command lines to try in turn, the one for the fastest code first."""
        if self.dialect in ("cl", "clang-cl"):
            plain = [*self.command, *_MICROSOFT_FLAGS, source, f"/Fe{target}"]
            if self.dialect == "cl":
                return [plain]
            plain += [f"/clang:{flag}" for flag in _ARITHMETIC]
            return [[*plain, "/clang:-march=native"], plain]
        tunings = _TUNINGS[1:] if self.dialect == "zig" else _TUNINGS
        if sys.platform == "win32" and self.dialect == "gnu":
            tunings = _TUNINGS[-1:]  # MinGW's GCC does not align the stack for AVX
        start = [*self.command, *_FLAGS]
        return [[*start, *tuning, source, "-o", target, *self._linking()] for tuning in tunings]

    def _linking(self) -> list[str]:
        if sys.platform == "win32":
            # Python does not look along PATH for MinGW's own libraries.
            return ["-s"] if self.dialect == "zig" else ["-static"]
        if self.dialect == "gnu":
            return ["-fPIC", *(["-lmvec"] if _vector_functions() else []), "-lm"]
        # zig would spend seconds on building start-up code that these libraries have no use for.
        loaded = _loaded_c_libraries()
        return ["-fPIC", "-s", *(["-nostdlib", *loaded] if loaded else ["-lm"])]

    def environment(self, scratch: Path) -> dict[str, str]:
        environment = os.environ | self.variables
        if self.dialect == "zig":
            # Its local cache would keep a copy of every step, and its global one needs a home.
            environment["ZIG_LOCAL_CACHE_DIR"] = str(scratch / "zig")
            kept = [] if _loaded_c_libraries() else _cache_directories()
            home = next(filter(_is_writable, kept), scratch)
            environment["ZIG_GLOBAL_CACHE_DIR"] = str(home / "zig")
        return environment


class Build:
    """The shared object for some code, which may not exist yet."""

    def __init__(self, code: str) -> None:
        self._compiler = _find_compiler()
        self.command = self._compiler.command
        if sys.platform == "win32":
            code = _ENTRY_POINT.sub('extern "C" __declspec(dllexport) ', code)
        self.text = _preamble() + code
        status = os.stat(self.command[0])
        compiler = os.path.realpath(self.command[0]), status.st_mtime, status.st_size
        identity = repr((self.text, compiler, self._compiler.attempts("", ""), _processor()))
        suffix = ".dll" if sys.platform == "win32" else ".so"
        self.name = hashlib.sha256(identity.encode()).hexdigest()[:40] + suffix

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
            # Windows cannot delete a library that is loaded.
            with tempfile.TemporaryDirectory(
                prefix="pyroda-", ignore_cleanup_errors=True
            ) as scratch:
                built = Path(scratch, self.name)
                self._run_compiler(built)
                self._store(_sealed(built.read_bytes()))
                return self.cached() or ctypes.CDLL(str(built))
        except (OSError, subprocess.TimeoutExpired) as error:
            raise NotCompilable(f"the C++ compiler {self.command[0]} failed: {error}") from error

    def _run_compiler(self, target: Path) -> None:
        source = target.with_suffix(".cpp")
        source.write_text(self.text, encoding="utf-8")
        # Microsoft's compilers leave their object files where they are run.
        folder = target.parent if self._compiler.dialect in ("cl", "clang-cl") else None
        for command in self._compiler.attempts(str(source), str(target)):
            done = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_ZIG_TIME_LIMIT if self._compiler.dialect == "zig" else _TIME_LIMIT,
                cwd=folder,
                env=self._compiler.environment(target.parent),
            )
            if not done.returncode:
                return
        # cl.exe reports on its standard output.
        lines = (done.stderr + done.stdout).decode(errors="replace").splitlines()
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


def _find_compiler() -> _Compiler:
    if chosen := os.environ.get("CXX", "").strip():
        if compiler := _named(chosen):
            return compiler
        raise NotCompilable(f"no C++ compiler was found at CXX={chosen}; correct or unset CXX")
    if compiler := next(filter(None, _candidates()), None):
        return compiler
    raise NotCompilable("no C++ compiler was found; `pip install ziglang` provides one")


def _candidates() -> Iterator[_Compiler | None]:
    if sys.platform == "win32":
        # Outside a developer prompt, which sets LIB, these cannot link.
        if os.environ.get("LIB"):
            yield from map(_named, ("clang-cl", "cl"))
        yield _visual_studio()
    for compiler in filter(None, map(_named, ("c++", "g++", "clang++"))):
        # macOS always has these names, as stubs that only offer to install the real ones.
        stub = sys.platform == "darwin" and compiler.command[0].startswith("/usr/bin/")
        if not stub or _has_apple_tools():
            yield compiler
    yield _zig()


def _named(command: str) -> _Compiler | None:
    """The compiler for a name, a path or a command line."""
    try:
        # A backslash is no escape in a Windows path.
        escaped = command.replace("\\", "\\\\") if sys.platform == "win32" else command
        name, *options = [command] if shutil.which(command) else shlex.split(escaped)
    except ValueError:
        return None
    if (path := shutil.which(name)) is None:
        return None
    words, stem = (os.path.abspath(path), *options), Path(path).stem.lower()
    return _Compiler(words, "cl" if stem == "cl" else "clang-cl" if stem == "clang-cl" else "gnu")


def _zig() -> _Compiler | None:
    """The clang in the package ziglang. As ``c++`` rather than ``cc``, it would build libc++."""
    package = importlib.util.find_spec("ziglang")
    if package is None or package.origin is None:
        return None
    program = Path(package.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
    return _Compiler((str(program), "cc"), "zig") if program.is_file() else None


@functools.cache
def _has_apple_tools() -> bool:
    return os.path.isdir(_output(["/usr/bin/xcode-select", "--print-path"]).strip())


@functools.cache
def _visual_studio() -> _Compiler | None:
    """The newest Visual Studio's compiler, with the variables of its developer prompt."""
    programs = os.environ.get("PROGRAMFILES(X86)")
    if not programs or sysconfig.get_platform() not in _WINDOWS_TARGETS:
        return None
    target, folder = _WINDOWS_TARGETS[sysconfig.get_platform()]
    vswhere = Path(programs, "Microsoft Visual Studio", "Installer", "vswhere.exe")
    query = ["-products", "*", "-sort", "-utf8", "-property", "installationPath"]
    for root in _output([str(vswhere), *query]).splitlines():
        script = Path(root, "VC", "Auxiliary", "Build", "vcvarsall.bat")
        if not script.is_file():
            continue
        # A string, because cmd does not read the quoting that a list would be given.
        listing = _output(f'cmd /d /u /s /c ""{script}" {target} >nul && set"', "utf-16-le")
        pairs = (line.partition("=") for line in listing.splitlines())
        found = {name.upper(): value for name, _, value in pairs}
        variables = {name: found[name] for name in found.keys() & {"PATH", "LIB", "INCLUDE"}}
        if "LIB" not in variables:
            continue
        clang = Path(root, "VC", "Tools", "Llvm", folder, "bin", "clang-cl.exe")
        if clang.is_file():
            return _Compiler((str(clang),), "clang-cl", variables)
        if program := shutil.which("cl.exe", path=variables.get("PATH", "")):
            return _Compiler((program,), "cl", variables)
    return None


def _output(command: list[str] | str, encoding: str = "utf-8") -> str:
    """What a program prints, or nothing if it fails."""
    try:
        printed = subprocess.check_output(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, timeout=_TIME_LIMIT
        )
    except (OSError, subprocess.SubprocessError):
        return ""
    return printed.decode(encoding, errors="replace")


@functools.cache
def _loaded_c_libraries() -> list[str]:
    """The files of this process's libc and libm, if they are glibc's."""
    try:
        maps = Path("/proc/self/maps").read_text(errors="replace")
    except OSError:
        return []
    files = set(re.findall(r" (/.*/lib[cm](?:\.so\.6|-[\d.]+\.so))$", maps, re.MULTILINE))
    return sorted(files) if len(files) == 2 else []


def _is_writable(directory: Path) -> bool:
    with contextlib.suppress(OSError):
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    return directory.is_dir() and os.access(directory, os.W_OK)


def _cache_directories() -> list[Path]:
    """Where to keep libraries. Without a usable one, they live only as long as the process."""
    if chosen := os.environ.get("PYRODA_CACHE_DIR"):
        return [Path(chosen).absolute()]
    defaults = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA")}
    default = defaults.get(sys.platform) or "~/.cache"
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
