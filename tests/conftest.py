import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxdm  # noqa: F401  (switches float64 on)

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile all code as users get it")


def pytest_configure(config):
    """Most tests compile for longer than they run, so by default XLA takes its quickest way."""
    config.addinivalue_line("markers", "long_running: worth compiling with optimisation")
    # Tracing makes so many short-lived objects that the collector would run all the time.
    gc.set_threshold(50_000, 20, 20)
    if config.getoption("optimised"):
        return
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the commands that tests start
    if jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True)
def _optimised_if_long_running(request):
    before = jax.config.read("jax_disable_most_optimizations")
    if request.node.get_closest_marker("long_running"):
        jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def published_data():
    """The folder of files as experiments published them, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the experiments' published files are not in ../shared/data")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _private_compilation_cache(tmp_path_factory):
    """Keep commands, in this process and in those it starts, away from the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXDM_CACHE_DIR", str(tmp_path_factory.mktemp("cache") / "jaxdm"))
        patch.delenv("JAXDM_NO_CACHE", raising=False)
        yield


@pytest.fixture(scope="module", autouse=True)
def _few_memory_maps():
    """Each compiled kernel is mapped on its own, and XLA aborts at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """A list that grows by one name each time JAX compiles a function or loads a cached one."""
    names = []

    def record(event, _seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)
