"""Finding a compiler, and what it is asked to do. Windows and macOS are only mocked."""

import ctypes
import importlib.util
import math
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from pyroda.compiler import toolchain
from pyroda.compiler.step import NotCompilable
from pyroda.compiler.toolchain import Build
from pyroda.errors import PyrodaWarning
from tests.compiler.test_loop import assert_agrees, mix, mix_arguments

pytestmark = pytest.mark.filterwarnings("error::pyroda.errors.PyrodaWarning")
needs_zig = pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="needs ziglang")

HAND_WRITTEN = """
INLINE double mixed(double x) { return m_log(x) + m_exp(x) + m_sqrt(x) + m_log1p(x) + m_cos(x); }
extern "C" int first(double* x) { *x = mixed(*x); return 1; }
extern "C" int second_one(
    const i64* words) { return 2; }
"""


def program(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(mode=0o700)
    return str(path)


@pytest.fixture(autouse=True)
def own_caches(monkeypatch, tmp_path):
    monkeypatch.setenv("PYRODA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("CXX", raising=False)
    yield
    toolchain._visual_studio.cache_clear()
    toolchain._has_apple_tools.cache_clear()


@pytest.fixture
def path(monkeypatch, tmp_path):
    """The only folder on PATH, which starts empty."""
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


@pytest.fixture
def zig(monkeypatch, tmp_path):
    """A stand-in for the package ziglang."""
    package = SimpleNamespace(origin=str(tmp_path / "ziglang" / "__init__.py"))
    finder = SimpleNamespace(find_spec={"ziglang": package}.get)
    monkeypatch.setattr(toolchain, "importlib", SimpleNamespace(util=finder))
    return {name: program(tmp_path / "ziglang" / name) for name in ("zig", "zig.exe")}


@pytest.fixture
def windows(monkeypatch, tmp_path, path):
    """A Windows with Visual Studio, on which every compilation fails and is noted."""
    root = tmp_path / "Visual Studio"
    script = program(root / "VC/Auxiliary/Build/vcvarsall.bat")
    system = SimpleNamespace(root=root, cl=program(root / "tools/cl.exe"), runs=[])

    def check_output(command, **options):
        if isinstance(command, list):
            assert Path(command[0]) == tmp_path / "Microsoft Visual Studio/Installer/vswhere.exe"
            return f"{tmp_path / 'without C++'}\r\n{root}\r\n".encode()
        assert f'"{script}" x64 ' in command
        return f"Path={root / 'tools'}\r\nLIB=C:\\Bücher\r\nOTHER=1\r\n".encode("utf-16-le")

    def run(command, **options):
        system.runs.append(SimpleNamespace(command=command, **options))
        return subprocess.CompletedProcess(command, 2, b"a.cpp\r\na.cpp(1): error C1: no\r\n", b"")

    processes = vars(subprocess) | {"check_output": check_output, "run": run}
    monkeypatch.setattr(toolchain, "subprocess", SimpleNamespace(**processes))
    monkeypatch.setattr(toolchain, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(toolchain, "sysconfig", SimpleNamespace(get_platform=lambda: "win-amd64"))
    monkeypatch.setattr(toolchain, "_loaded_c_libraries", list)
    monkeypatch.setenv("PROGRAMFILES(X86)", str(tmp_path))
    monkeypatch.delenv("LIB", raising=False)
    return system


def first_run(windows):
    with pytest.raises(NotCompilable, match="error C1: no"):
        Build(HAND_WRITTEN).compile()
    return windows.runs[0]


def test_cxx_comes_before_the_system_and_the_system_before_zig(monkeypatch, path, zig):
    assert Build("").command == (zig["zig"], "cc")
    system = program(path / "g++")
    assert Build("").command == (system,)
    chosen = program(path / "mine")
    monkeypatch.setenv("CXX", "mine -m64")
    assert Build("").command == (chosen, "-m64")


@pytest.mark.parametrize("chosen", ["missing", "'unclosed"])
def test_a_wrong_cxx_is_not_passed_over(chosen, monkeypatch, path, zig):
    monkeypatch.setenv("CXX", chosen)
    with pytest.raises(NotCompilable, match="correct or unset CXX"):
        Build("")


def test_without_any_compiler_the_warning_says_what_to_install(monkeypatch, path):
    monkeypatch.setattr(toolchain, "_zig", lambda: None)
    with pytest.warns(PyrodaWarning, match="`pip install ziglang`"):
        assert_agrees(mix, mix_arguments(), compiled=False)


@pytest.mark.parametrize("installed", [False, True])
def test_the_stubs_of_macos_count_only_with_its_tools(installed, monkeypatch, tmp_path, zig):
    monkeypatch.setattr(toolchain, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(toolchain, "shutil", SimpleNamespace(which=lambda name: "/usr/bin/c++"))
    monkeypatch.setattr(toolchain, "_output", lambda command: f"{tmp_path}\n" * installed)
    assert toolchain._find_compiler().command[0] == ("/usr/bin/c++" if installed else zig["zig"])


@needs_zig
def test_zig_builds_a_step_and_hand_written_code(path, tmp_path):
    assert_agrees(mix, mix_arguments())
    build, x = Build(HAND_WRITTEN), ctypes.c_double(2.0)
    assert Path(build.command[0]).stem == "zig"
    assert build.cached() is None
    assert build.compile().first(ctypes.byref(x)) == 1
    assert x.value == pytest.approx(math.log(6) + math.exp(2) + math.sqrt(2) + math.cos(2))
    assert build.cached().second_one(None) == 2


@pytest.mark.skipif(not shutil.which("g++"), reason="needs GCC")
def test_the_headers_work_without_gnu_extensions(monkeypatch):
    """GCC takes the branches that are meant for Microsoft's compiler."""
    disguise = "-U__GNUC__ -D__forceinline=inline '-D__declspec(x)=' '-D__attribute__(x)=@'"
    monkeypatch.setenv("CXX", f"g++ {disguise}")

    def step(carry, row, constants):
        (x,), (y,) = carry, row
        root = torch.linalg.cholesky(y.T @ y + torch.eye(7))
        x = (torch.linalg.qr(y).R @ root + x).abs().sqrt().copysign(y[:7])
        return (x,), (x.amax(0), y.floor(), y.float().abs().double())

    assert_agrees(step, ((torch.ones(7, 7),), (torch.randn(3, 12, 7),), ()))


def test_visual_studio_is_found_and_run_as_in_its_prompt(windows):
    run = first_run(windows)
    assert run.command[0] == windows.cl
    assert {"/LD", "/std:c++17", "/fp:precise"} <= set(run.command)
    assert not [word for word in run.command if word.startswith(("-", "/clang"))]
    assert run.command[-1] == f"/Fe{run.cwd / Build(HAND_WRITTEN).name}"
    assert run.command[-1].endswith(".dll")
    assert run.env["LIB"] == "C:\\Bücher"
    assert "OTHER" not in run.env


def test_the_clang_of_visual_studio_is_preferred(windows):
    clang = program(windows.root / "VC/Tools/Llvm/x64/bin/clang-cl.exe")
    run = first_run(windows)
    assert run.command[0] == clang
    assert {"/LD", "/clang:-ffp-contract=off", "/clang:-march=native"} <= set(run.command)
    assert "/clang:-march=native" not in windows.runs[-1].command


def test_cl_on_the_path_serves_only_in_a_developer_prompt(windows, monkeypatch, path):
    own = program(path / "cl")
    assert Build("").command == (windows.cl,)
    monkeypatch.setenv("LIB", "somewhere")
    assert first_run(windows).command[:2] == [own, "/nologo"]


def test_cxx_on_windows_keeps_its_backslashes(windows, monkeypatch, path):
    own = program(path / "clang-cl")
    monkeypatch.setenv("CXX", r'clang-cl "/IC:\my headers" /IC:\other')
    assert first_run(windows).command[:4] == [own, r"/IC:\my headers", r"/IC:\other", "/nologo"]


def test_windows_without_visual_studio(windows, monkeypatch, path, tmp_path, zig):
    monkeypatch.delenv("PROGRAMFILES(X86)")
    run = first_run(windows)
    assert run.command[:2] == [zig["zig.exe"], "cc"]
    assert run.env["ZIG_GLOBAL_CACHE_DIR"] == str(tmp_path / "cache" / "zig")
    mingw = program(path / "g++")
    windows.runs.clear()
    command = first_run(windows).command
    assert (command[0], command[-1]) == (mingw, "-static")
    assert not {"-fPIC", "-march=native"} & set(command)


def test_every_entry_point_is_exported_on_windows(windows):
    text = Build(HAND_WRITTEN).text
    assert text.count("dllexport") == 2
    for name in ("first", "second_one"):
        assert f'extern "C" __declspec(dllexport) int {name}(' in text
