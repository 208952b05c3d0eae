import os
import shutil
import signal

import pytest
from threadpoolctl import threadpool_limits

import drsls_pyomo as drsls


def pytest_configure():
    """The workers already fill the cores, so BLAS gets one thread: here, and in the programs that the tests start."""
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    threadpool_limits(1)


@pytest.fixture(params=["highs", "glpsol", "swiglpk", "appsi_highs"])
def name(request, monkeypatch):
    """A solver's name, with GLPK held to one of its two routes."""
    if request.param == "glpsol" and not shutil.which("glpsol"):
        pytest.skip("glpsol is not on the PATH; GLPK is tested through swiglpk")
    if request.param == "swiglpk":
        monkeypatch.setattr(shutil, "which", lambda program: None)
    if request.param in ("glpsol", "swiglpk"):
        assert type(drsls.make_solver("glpk")).__name__.lower() == f"{request.param}solver"
        return "glpk"
    return request.param


@pytest.fixture(autouse=True, scope="session")
def children_hear_ctrl_c():
    """A shell starts a background job deaf to it, and the programs that the tests start would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
