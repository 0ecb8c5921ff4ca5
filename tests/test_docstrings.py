"""Every public name has a docstring and a place in the manual, and the main ones have an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from test_api import is_documented

import emjax as em
import emjax.sklearn

ROOT = Path(__file__).parent.parent


def public(owner, prefix):
    """Each public name, with the methods and properties that emjax's classes define."""
    for name in getattr(owner, "__all__", None) or [name for name in vars(owner) if name[0] != "_"]:
        item = vars(owner)[name]
        if inspect.isclass(owner) and not is_documented(owner, name):
            continue
        if inspect.ismodule(owner) or inspect.isfunction(item) or isinstance(item, property):
            yield f"{prefix}.{name}", item
            if inspect.ismodule(item) or inspect.isclass(item):
                yield from public(item, f"{prefix}.{name}")


def documented(item):
    if inspect.isclass(item):  # a dataclass without a docstring is given its signature
        return item.__doc__ and not item.__doc__.startswith(f"{item.__name__}(")
    return inspect.getdoc(item)


def test_every_public_name_has_a_docstring():
    names = dict([*public(em, "emjax"), *public(emjax.sklearn, "emjax.sklearn")])
    assert {"emjax.Fit.summary", "emjax.plot.modes", "emjax.sklearn.GaussianMixture.fit"} <= set(names)
    assert not [name for name, item in names.items() if not documented(item)]


def test_every_export_is_in_the_api_pages():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    assert not set(em.__all__) - set(re.findall(r"^::: emjax\.(\w+)$", pages, re.MULTILINE))


@pytest.mark.parametrize(
    "name",
    ["Model", "fit", "markov_model", "multilevel_model", "design", "group", "expect", "infer", "check"],
)
def test_a_main_name_s_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(em, name)), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
