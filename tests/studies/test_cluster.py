"""On a real cluster of two processes, which listens on 127.0.0.1 alone."""

import json
import os
import signal
import socket
import threading

import distributed
import jax.numpy as jnp
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxdm
from jaxdm.cli import main
from jaxdm.core import cluster as on_dask


def local_cluster(workers, folder):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_cluster(2, tmp_path_factory.mktemp("dask")) as cluster, cluster.get_client() as own:
        processes = map(psutil.Process, [os.getpid(), *own.run(os.getpid).values()])
        sockets = [one for process in processes for one in process.net_connections()]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
        yield own


def test_a_client_gives_the_same_result_and_stays_open(cheap, reference, client):
    xr.testing.assert_identical(jaxdm.run_study(cheap(), client=client, chunk_size=70), reference)
    assert client.submit(abs, -1).result() == 1


def test_a_schedulers_address_gives_the_same_result(client, tmp_path, saved_variables):
    file = tmp_path / "study.toml"
    file.write_text('masses = [30, 100]\ntargets = "Ge76"\nmass_sources = "known"\ntoys = 300')
    with distributed.get_task_stream(client) as stream:
        arguments = ["study", str(file), "--scheduler", client.scheduler.address, "--json"]
        finished = CliRunner().invoke(main, arguments)
    assert finished.exit_code == 0, finished.stderr
    assert stream.data
    saved = jaxdm.load_study(json.loads(finished.stdout)["file"])
    xr.testing.assert_identical(saved, jaxdm.run_study(jaxdm.read_study(file))[saved_variables])


def test_a_worker_makes_a_users_function_once(client):
    """JAX would compile again for each copy."""

    def form_factor(energy, mass_number):
        return jnp.exp(-energy / mass_number)

    def count_uses(function):
        function.uses = getattr(function, "uses", 0) + 1
        return function.uses

    uses = list(on_dask.map_on_cluster(count_uses, [form_factor] * 8, client))
    assert uses.count(1) <= 2


def test_errors_name_their_cause(client, monkeypatch):
    with pytest.raises(jaxdm.InputError, match="cannot be sent"):
        list(on_dask.map_on_cluster(id, [threading.Lock()], client))
    monkeypatch.setattr(on_dask, "__version__", "0.0.1")
    with pytest.raises(jaxdm.InputError, match="same version"):
        list(on_dask.map_on_cluster(abs, [1], client))


def test_a_worker_lost_in_mid_run_changes_nothing(cheap, reference, client):
    pids, killed = client.run(os.getpid), []

    def kill_the_busier(done, _total):
        if done and not killed:
            running, held = client.processing(), client.has_what()
            tasks = {worker: len(running[worker]) + len(held[worker]) for worker in pids}
            killed.append(max(tasks, key=tasks.get))
            assert tasks[killed[0]] > 1  # more than the chunk that has arrived
            os.kill(pids[killed[0]], signal.SIGKILL)

    result = jaxdm.run_study(cheap(), client=client, chunk_size=30, progress=kill_the_busier)
    xr.testing.assert_identical(result, reference)
    assert killed[0] not in client.nthreads()


def test_a_cluster_without_workers_says_so_and_cancelled_work_ends_the_wait(tmp_path):
    def items():
        yield 1
        own.cancel([distributed.Future(key, own) for key in own.futures])

    with (
        local_cluster(0, tmp_path) as cluster,
        cluster.get_client() as own,
        pytest.warns(jaxdm.JaxdmWarning, match="no workers yet"),
        pytest.raises(jaxdm.InputError, match="scheduler was lost"),
    ):
        list(on_dask.map_on_cluster(abs, items(), own))
    with pytest.raises(jaxdm.InputError, match="is closed"):
        list(on_dask.map_on_cluster(abs, [1], own))


def test_an_address_with_no_scheduler(cheap, tmp_path, monkeypatch):
    monkeypatch.setattr(on_dask, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(jaxdm.InputError, match="No Dask scheduler answers"):
            jaxdm.run_study(cheap(), tmp_path / "study.nc", client=address)
    assert list(tmp_path.iterdir()) == []
