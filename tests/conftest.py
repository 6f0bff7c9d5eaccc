import pytest

import helpers

SMALL = """
sections = [
    { length_m = 400, access = "gate" },
    { length_m = 500, access = "closed" },
    { length_m = 400, access = "gate" },
    { length_m = 300, access = "closed" },
]
[demand]
time_s = [0, 240]
flow_veh_h = 3000
eligible_share = 0.3
"""


@pytest.fixture(scope="session", autouse=True)
def cache_of_the_tests(tmp_path_factory):
    """The tests leave the user's own cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SUMO_BRIDGE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A corridor file that runs in a fraction of a second."""
    path = tmp_path_factory.mktemp("small") / "small.toml"
    path.write_text(SMALL)
    return path


@pytest.fixture(scope="session")
def gated(tmp_path_factory):
    """Free-flowing gates on the edges e1 and e3."""
    return helpers.simple(tmp_path_factory.mktemp("gated"))
