from functools import partial

import pytest

from tests.proxy.http2.rig import ENGINES, Rig


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param


@pytest.fixture(params=["server", "client"])
def make_rig(request, engine):
    """Builds each engine in each role."""
    return partial(Rig, engine, client=request.param == "client")


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture
def server(engine):
    return Rig(engine, client=False)


@pytest.fixture
def client(engine):
    return Rig(engine, client=True)
