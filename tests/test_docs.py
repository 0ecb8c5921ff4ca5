"""The examples in the README and the manual run, and so does `python -m emjax`."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


#: Its fit takes over a minute, so by default only the functions that it fits are tested.
ODE = ROOT / "docs" / "ode.md"


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.thorough] if page == ODE else []) for page in PAGES],
    ids=lambda page: page.name,
)
def test_a_page_s_examples_run_as_pasted_into_a_fresh_process(page, tmp_path):
    text = page.read_text("utf-8")
    (tmp_path / "example.py").write_text("\n".join(BLOCK.findall(text)), "utf-8")
    # An unexpected FitWarning is an error, as in the rest of the suite.
    program = (
        "import emjax, runpy, warnings; warnings.simplefilter('error', emjax.FitWarning); "
        "runpy.run_path('example.py', run_name='__main__')"
    )
    result = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        timeout=900,
    )
    assert result.returncode == 0, result.stderr
    if page.name == "README.md":
        shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
        expected = [
            word if isinstance(word, str) else pytest.approx(word, rel=1e-3) for word in _words(shown)
        ]
        assert _words(result.stdout) == expected
    if page == ODE:
        _check_against_r(result.stdout, json.loads((ROOT / "tests/data/theoph.json").read_text("utf-8")))


def test_the_differential_equation_s_recipe_has_the_closed_form_s_density():
    recipe = {}
    exec(BLOCK.search(ODE.read_text("utf-8"))[1].partition("fit = em.fit")[0], recipe)
    obs = {"dose": np.full(4, 4.0), "time": np.array([0.5, 2, 9, 0.5]), "conc": np.array([3.0, 6, 4, 3])}
    obs["mask"] = np.arange(4) < 3  # the last row is padding
    params, effects = (
        {"mean": np.array([-2.5, 0.5, -3]), "spread": np.ones(2), "sd": 1.0},
        np.array([0.3, -0.2]),
    )

    def solved(effects):
        return recipe["log_joint"](params, effects, obs)

    out, into, clearance = np.exp(params["mean"] + np.append(0, effects))
    mean = (
        4
        * out
        * into
        / (clearance * (into - out))
        * (np.exp(-out * obs["time"]) - np.exp(-into * obs["time"]))
    )
    expected = norm.logpdf(np.append((obs["conc"] - mean)[:3], effects)).sum()
    assert solved(effects) == pytest.approx(expected, abs=1e-4)
    assert jax.eval_shape(jax.hessian(solved), effects).shape == (2, 2)  # which needs both modes


def _check_against_r(summary, reference):
    """R's answer is from the equation's closed form."""
    assert float(re.search(r"log-likelihood +(\S+)", summary)[1]) == pytest.approx(
        reference["loglik"], abs=5e-3
    )
    for name, expected in reference["params"].items():
        rows = re.findall(rf"^{name}\S* +(\S+) +(\S+)", summary, re.MULTILINE)
        (estimates, errors), stderr = np.array(rows, float).T, reference["stderr"][name]
        assert np.all(np.abs(estimates - expected) < 0.01 * np.array(stderr))
        np.testing.assert_allclose(errors, stderr, rtol=0.01)


def _words(summary):
    """Without the counts of iterations, which rounding may change."""
    words = re.sub(r"after \d+ .* passes|[=-]{5,}", "", summary).split()
    return [float(word) if re.fullmatch(r"-?[\d.]+", word) else word for word in words]


def test_the_main_job_prints_both_fits():
    command = [sys.executable, "-m", "emjax"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert result.stdout.count("CONVERGED") == result.stdout.count("fast, on sufficient statistics") == 2
    assert "-1989.9459" in result.stdout and "-1130.2640" in result.stdout
