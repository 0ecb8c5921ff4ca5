"""Default fits, compiled as a user's are. The rest of the suite turns the compiler's optimisation off."""

import platform
import subprocess
import sys

import pytest
from models import ordinary

import emjax as em

#: A processor that lacks one of these runs the widest that it has. None leaves the choice to XLA.
INSTRUCTION_SETS = [None, "AVX2", "AVX", "SSE4_2"] if platform.machine() in ("x86_64", "AMD64") else [None]
#: Their starts cluster one column, where the compiler may round a distance in two ways.
ALWAYS = ["GaussianMixture-None", "PoissonMixture-AVX2", "GaussianHMM-AVX2", "PoissonMixture-SSE4_2"]


def test_every_ready_made_model_has_ordinary_data():
    assert set(em.models.__all__) <= set(ordinary.CASES)


@pytest.mark.thorough(but=ALWAYS)
@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@pytest.mark.parametrize("name", ordinary.CASES)
def test_a_default_fit_reaches_the_maximum(name, instructions, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", f"--xla_cpu_max_isa={instructions}" if instructions else "")
    command = [sys.executable, ordinary.__file__, name, "--seeds=2", "--sizes=1"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.stdout == f"{name} {{'CONVERGED': 2}}\n", result.stdout + result.stderr
