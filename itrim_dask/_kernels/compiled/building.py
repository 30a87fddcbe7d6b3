"""The loops as machine code: compiled once by Numba, cached on disk, and linked without importing Numba.

Numba's own cache needs the whole compiler in every process, which takes longer to start than the loops
save on several million rows. LLVM's linker alone starts in a tenth of that time.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

PREFIX = "itrim_"
_DIGEST_BYTES = 32


def linked() -> Any:
    """LLVM's engine that holds the loops. They live as long as it does."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(*processor, opt=3, codemodel="jitdefault", jit=True)
    paths = _cache_paths(" ".join([llvmlite.__version__, target.triple, *processor]))
    code = next(filter(None, map(_read, paths)), None)
    if code is None:
        code = machine.emit_object(_compiled(machine))
        any(_write(path, code) for path in paths)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _compiled(machine: Any) -> Any:
    """One LLVM module with all loops, each under its name after `PREFIX`."""
    from .source import EXPORTED

    whole = llvm.parse_assembly("")
    for name, loop in EXPORTED.items():
        module = llvm.parse_assembly(loop.inspect_llvm())
        module.get_function(loop.native_name).name = PREFIX + name
        whole.link_in(module)
    for one in (*whole.functions, *whole.global_variables):
        if not (one.is_declaration or one.name.startswith(PREFIX)):
            one.linkage = "internal"
    # Now that LLVM sees every caller, it drops the code that would report an exception to Python.
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(whole, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    # LLVM ends the process if it cannot resolve a name, so the loops may need nothing of Numba's runtime.
    needed = [one.name for one in whole.functions if one.is_declaration and not one.name.startswith("llvm.")]
    if needed:
        raise RuntimeError(f"The compiled loops call {', '.join(needed)}.")
    return whole


def _cache_paths(platform: str) -> list[Path]:
    """Where the machine code may be kept, best first. Its name changes with the source and the platform."""
    here = Path(__file__).parent
    sources = [file.read_bytes() for file in sorted(here.glob("*.py"))]
    name = f"loops-{hashlib.sha256(b''.join([platform.encode(), *sources])).hexdigest()[:16]}.bin"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "itrim_dask", name)]
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "itrim_dask", name)
    return [here / "__pycache__" / name, *[own] * own.is_absolute()]


def _read(path: Path) -> bytes | None:
    """The cached code, unless it is absent or damaged."""
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    return None


def _write(path: Path, code: bytes) -> bool:
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
        return True
    return False
