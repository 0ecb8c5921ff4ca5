"""Tests run in float64 unless they ask for `float32`."""

import gc
import os
from importlib.metadata import version

import pytest

# The suite's time is nearly all compilation, which these cut to a third. Subprocesses that get
# `user_environment` compile as a user's program does.
USER_FLAGS = os.environ.setdefault("EMJAX_TEST_USER_FLAGS", os.environ.get("XLA_FLAGS", ""))
QUICK_FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
QUICK_FLAGS += " --xla_cpu_parallel_codegen_split_count=1"  # the other cores run other tests
if version("jaxlib").startswith("0.10."):
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = f"{USER_FLAGS} {QUICK_FLAGS}"

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def user_environment():
    return {**os.environ, "XLA_FLAGS": USER_FLAGS}


@pytest.fixture
def compilations():
    """A list that grows by one name with each compilation."""
    names = []

    def listen(event, duration, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


_since_release = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "backend_compile" in event and _since_release.append(event)
)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the tests marked thorough too")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        config.hook.pytest_deselected(items=[item for item in items if _only_if_thorough(item)])
        items[:] = [item for item in items if not _only_if_thorough(item)]


def _only_if_thorough(item):
    mark = item.get_closest_marker("thorough")
    return mark and not any(item.name.endswith(f"[{case}]") for case in mark.kwargs.get("but", []))


def pytest_collection_finish():
    """Tracing makes millions of objects, and by default a quarter of its time goes on collecting them."""
    gc.freeze()
    gc.set_threshold(200_000, 50, 100)


@pytest.fixture(autouse=True, scope="module")
def release_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    if len(_since_release) > 400:
        _since_release.clear()
        jax.clear_caches()
        gc.collect()
