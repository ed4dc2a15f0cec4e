import os
import signal

import numpy as np
import pytest

import tnmlip
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::DeprecationWarning:(distributed|tornado|dask)"
)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_two_workers_give_the_local_sums(client, model, alloys):
    from tnmlip.cluster import ClusterSums

    remote = ClusterSums(client, model.potential, alloys, Weights())
    local = LocalSums(model.potential, alloys, Weights(), 1)
    found = [
        (*each.loss_and_gradient(model.arrays), each.normal_equations(model.arrays, ["radial"]).matrix)
        for each in (remote, local)
    ]
    for theirs, ours in zip(*found, strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-12 * np.abs(ours).max())
    assert all(client.has_what().values())


def test_a_fit_finishes_after_a_worker_is_killed(client, alloys):
    options = {"level": 8, "rank": 3, "prior": 0.01, "max_iter": 6, "guard": "off"}
    victims = list(client.run(os.getpid).values())[:1]

    def kill(step):
        if step.iteration == 2 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    result = tnmlip.fit(alloys, scheduler=client.scheduler.address, callback=kill, untested=True, **options)
    assert not victims
    assert result.history == pytest.approx(tnmlip.fit(alloys, untested=True, **options).history, rel=1e-6)
    assert vars(result.train) == pytest.approx(vars(result.model.evaluate(alloys)), rel=1e-9)


def test_the_guard_works_on_a_cluster_too(client, alloys):
    """Heating runs magnify rounding errors, so the two fits agree less closely."""
    options = {"level": 8, "prior": 0.01, "max_iter": 3}
    remote, local = (tnmlip.fit(alloys, scheduler=each, untested=True, **options) for each in (client, None))
    assert remote.model.record["guard"] == "auto"
    assert remote.history == pytest.approx(local.history, rel=1e-3)


def test_workers_have_a_models_charges(client, charged, salt):
    from tnmlip.cluster import ClusterSums

    remote, local = ClusterSums(client, charged.potential, salt, Weights()), charged.evaluate(salt)
    assert remote.loss(charged.arrays) == pytest.approx(len(salt) * local.loss)
