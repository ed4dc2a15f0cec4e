import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("thorough", deadline=None, max_examples=1000)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public DFT sets and published potentials."""
    folder = os.environ.get("TNMLIP_DATA")
    if not folder:
        pytest.skip("TNMLIP_DATA does not name the folder of public data (see docs/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def alloys():
    """Thirty small Ni-Cu-Au cells, labelled by EMT."""
    from tnmlip.data.emt import emt_alloys

    return emt_alloys(30, ["Ni", "Cu", "Au"])


@pytest.fixture(scope="session")
def model(alloys):
    """A small compressed MTP of those alloys."""
    import tnmlip

    return tnmlip.fit(alloys, level=8, method="mf", rank=3, prior=0.01, max_iter=8, min_dist=1.5).model
