"""Tests run in float64 unless they ask for `float32`."""

import gc
import os

import jax
import pytest

from emjax._runtime import cache

# Several processes share a GPU, and by default the first would take three quarters of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if jax.default_backend() != "cpu":  # or the tests' small data would stay on the CPU
    jax.config.update("jax_default_device", jax.devices()[0])
jax.config.update("jax_enable_x64", True)
jax.config.update(
    "jax_traceback_in_locations_limit", 0
)  # only a profiler reads them, and they slow the lowering


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def cpu():
    """For a test of what only a CPU does."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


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
    parser.addoption("--thorough", action="store_true", help="run the long statistical studies too")
    parser.addoption("--optimised", action="store_true", help="compile every program as a user's would be")


def pytest_configure(config):
    """Most of the suite's time would go on optimising programs that run once. `--optimised` compiles as users do."""
    if not config.getoption("--optimised") and "XLA_FLAGS" not in os.environ:
        flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes"
        # XLA aborts on a flag that it does not know, and this one may go.
        os.environ["XLA_FLAGS"] = flags + " --xla_cpu_use_fusion_emitters=false" * (
            jax.__version_info__ < (0, 11)
        )


#: These files take minutes. They go first, so that no process is left alone with one at the end.
_LONGEST = (
    "posteriors/test_contract.py",
    "test_docs.py",
    "test_transforms.py",
    "test_host.py",
    "test_every_route.py",
)
_LONGEST += ("methods/test_contract.py", "test_accelerator.py", "test_notebooks.py")


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: not item.path.as_posix().endswith(_LONGEST))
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
        cache.clear()
        jax.clear_caches()
        gc.collect()
