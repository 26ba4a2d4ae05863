"""fdbf leaves Numba as it found it, and can do without Numba's private parts."""

import json
import os
import subprocess
import sys
import textwrap

import pytest

import fdbf

pytestmark = pytest.mark.slow

KERNELS = """
from typing import NamedTuple
import numpy as np
from fdbf.search.lanes import splat, total
from fdbf.support.compiled import helper, kernel
from toy.constants import OFFSET

class Pair(NamedTuple):
    values: np.ndarray
    factor: complex

@helper
def scaled(pair):
    result = np.zeros(pair.values.size, np.complex128)
    for index in range(result.size):
        result[index] = pair.values[index] * pair.factor**2 * pair.factor
    return result

@kernel
def outer(pair):
    return scaled(pair).sum().real + total(splat(OFFSET) + splat(0))
"""
USE_KERNELS = """
import numpy as np
from toy.kernels import Pair, outer
answer = outer(Pair(np.ones(3), 2 + 0j))
"""
# The user's functions ask for the same library code as the toy kernel, with the same options.
USERS_CODE = """
import collections, gc, itertools, json, re, threading
import numba, numpy as np

def describe_users_code():
    def own(pair, z, w):
        values = np.zeros(pair.values.size, np.complex128)
        values[0] = z**2
        return z * w, values.sum()

    pair = collections.namedtuple("Pair", "values factor")(np.ones(3), 2j)
    numbers = [complex(*parts) for parts in itertools.product([0.1, 0.0, np.inf, np.nan], repeat=2)]
    compiled = numba.njit(own, error_model="numpy")
    results = [repr(compiled(pair, z, w)) for z in numbers for w in numbers]
    (overload,) = compiled.overloads.values()
    arithmetic = re.findall(r"= (f(?:add|sub|mul|div)[a-z ]*)", compiled.inspect_llvm(compiled.signatures[0]))
    libraries = [type(library).__name__ for library in [overload.library, *overload.library._linking_libraries]]
    return [results, sorted(arithmetic), sorted(set(libraries))]
"""
BESIDE_FDBF = """
import operator, sys
from numba.core import event
from numba.core.datamodel import default_manager
from numba.core.registry import cpu_target

def parts_of_numba():
    context = cpu_target.target_context
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("numba.")]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    parts = {
        (id(owner), name): value
        for owner in [*modules, *classes]
        for name, value in list(vars(owner).items())
        if callable(value)
    }
    parts["product"] = context._defns[operator.mul].find((numba.complex128, numba.complex128))
    parts["subroutines"] = context.cached_internal_func
    parts["library"] = context.codegen()._library_class
    return parts | default_manager._handlers

def note_changes():
    now = parts_of_numba()
    changes.extend(str(key) for key, value in before.items() if now[key] is not value)

class Midway(event.Listener):
    def on_start(self, started):
        if started.data["dispatcher"].py_func.__name__ == "scaled":
            note_changes()
            user.start()

    def on_end(self, ended):
        pass

cpu_target.target_context.refresh()
before, changes, descriptions = parts_of_numba(), [], []
user = threading.Thread(target=lambda: descriptions.append(describe_users_code()))
with event.install_listener("numba:compile", Midway()):
    from toy.kernels import Pair, outer
    answer = outer(Pair(np.ones(3), 2 + 0j))
user.join()
note_changes()
print(json.dumps([answer, changes, gc.isenabled(), descriptions]))
"""
PRIVATE_LAYER = {f"fdbf.support.{name}" for name in ("calls", "fast", "kernel_cache", "linking", "target")}


@pytest.fixture
def run(tmp_path):
    """Run a script beside a toy package and an empty cache, and return the JSON that it prints."""
    toy = tmp_path / "toy"
    toy.mkdir()
    for name, text in {"__init__": "", "kernels": KERNELS, "constants": "OFFSET = 1"}.items():
        (toy / f"{name}.py").write_text(text)

    def run_script(*parts, plain, **variables):
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]),
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "FDBF_PLAIN_NUMBA": str(int(plain)),
        }
        command = [sys.executable, "-B", "-c", "\n".join(map(textwrap.dedent, parts))]
        done = subprocess.run(command, env=environment | variables, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return run_script


def test_numba_and_a_users_code_are_as_without_fdbf_even_while_it_compiles(run):
    alone = run(USERS_CODE, "print(json.dumps(describe_users_code()))", plain=False)
    for plain in (False, True):
        assert run(USERS_CODE, BESIDE_FDBF, plain=plain) == [32, [], True, [alone]]


def test_the_plain_verifier_stays_strict_after_a_users_fast_arithmetic(run):
    script = """
        import json, re, numba, fdbf
        from fdbf.physics.geometry import steering_vector
        from fdbf.verifier.verdicts import judge_states

        def loose_steps(compiled):
            code = "".join(compiled.inspect_llvm().values())
            return re.findall(r"= f(?:add|sub|mul|div) (?:fast|contract|reassoc)", code)

        own = numba.njit(lambda z: z * z, fastmath=True, error_model="numpy")
        own(1j)
        fdbf.verify(fdbf.Request.checked(fdbf.PhasedArray.example(), 20, 40, -12), [0] * 36)
        kernels = [own, steering_vector, judge_states]
        print(json.dumps([[len(each.signatures), bool(loose_steps(each))] for each in kernels]))
    """
    assert run(script, plain=True) == [[1, True], [1, False], [1, False]]


@pytest.mark.parametrize(("library", "version"), [("numba", "0.69.0"), ("numba", "0.68.0rc1"), ("llvmlite", "0.51.0")])
def test_an_unchecked_release_never_imports_the_private_layer(run, library, version):
    script = f"""
        import json, sys, numba, llvmlite
        {library}.__version__ = {version!r}
        import fdbf.student.warming, fdbf.cli.compile
        print(json.dumps(list(sys.modules)))
    """
    modules = set(run(script, plain=False))
    assert "fdbf.support.plain" in modules
    assert not modules & PRIVATE_LAYER


def test_plain_kernels_are_cached_apart_and_survive_damage_and_follow_an_upgrade(run, tmp_path):
    def answer_and_hits(plain):
        return run(USE_KERNELS, "print([answer, sum(outer.stats.cache_hits.values())])", plain=plain)

    assert answer_and_hits(plain=False) == [32, 0]
    assert answer_and_hits(plain=True) == [32, 0]
    assert answer_and_hits(plain=False) == [32, 1]
    (stored,) = tmp_path.rglob("*_plain_*.nbc")
    stored.write_bytes(stored.read_bytes()[:-20])
    assert answer_and_hits(plain=True) == [32, 0]
    assert answer_and_hits(plain=True) == [32, 1]
    (tmp_path / "toy" / "constants.py").write_text("OFFSET = 2")
    assert answer_and_hits(plain=True) == [40, 0]
    assert not stored.exists()


def test_plain_kernels_run_where_no_cache_can_be_written(run):
    report = "import json; print(json.dumps([answer, outer.stats.cache_path]))"
    assert run(USE_KERNELS, report, plain=True, NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator") == [32, None]


def test_an_unclear_choice_is_refused():
    command = [sys.executable, "-m", "fdbf", "compile"]
    environment = os.environ | {"FDBF_PLAIN_NUMBA": "maybe"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "FDBF_PLAIN_NUMBA must be 1 or 0" in done.stderr


def test_a_students_design_and_a_solve_are_as_good_and_as_safe_with_plain_numba(run):
    script = """
        import json, sys, fdbf
        student = fdbf.Beamformer.example(fallback=False)
        designs = [student.design(20, 40, -15), fdbf.solve(student.array, 20, 40, -12, effort=0.05)]
        assert "fdbf.support.fast" not in sys.modules
        print(json.dumps([[design.gain_db, design.safe, design.codes.tolist()] for design in designs]))
    """
    # LLVM's optimiser takes much of the time, and changes no result of strict arithmetic.
    plain_designs = run(script, plain=True, NUMBA_OPT="0")
    student = fdbf.Beamformer.example(fallback=False)
    designs = [student.design(20, 40, -15), fdbf.solve(student.array, 20, 40, -12, effort=0.05)]
    for design, (gain_db, safe, codes) in zip(designs, plain_designs, strict=True):
        verdict = fdbf.verify(design.request, codes)
        assert (design.safe, safe, verdict.safe) == (True, True, True)
        assert gain_db == pytest.approx(verdict.gain_db, abs=1e-9)
        assert gain_db == pytest.approx(design.gain_db, abs=0.05)
