import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, load_case, step_through

import drsls_pyomo as drsls

STORED = ROOT / "tests" / "stored" / "controller-v1.json"


@pytest.fixture(scope="module")
def controller():
    return drsls.solve(load_case("varied-starts"), gammas=[0.03]).controller


def test_phi_is_achievable_and_gives_k(controller):
    (n, m), T = controller.B.shape, controller.horizon
    Phi_x, Phi_u = np.split(controller.Phi, [n * (T + 1)])
    ZA, ZB = np.kron(np.eye(T + 1, k=-1), controller.A), np.kron(np.eye(T + 1, T, k=-1), controller.B)
    assert np.allclose(Phi_x - ZA @ Phi_x - ZB @ Phi_u, np.eye(n * (T + 1)))
    assert np.allclose(controller.K, Phi_u @ np.linalg.inv(Phi_x))
    assert np.allclose(Phi_u[:-m, :n], Phi_u[m:, n : 2 * n])  # an error in x_0 is met like w_0


def test_round_trip_is_exact(controller, tmp_path):
    controller.save(tmp_path / "c.json")
    loaded = drsls.Controller.load(tmp_path / "c.json")
    assert loaded.to_dict() == controller.to_dict()
    run = (controller.A, controller.B, controller.x0, np.random.default_rng(0).normal(size=(6, 3)))
    assert (step_through(loaded, *run) == step_through(controller, *run)).all()


def test_format_version_1_opens():
    controller = drsls.Controller.load(STORED)
    assert controller.step([1.0]) == pytest.approx([-0.25])
    assert controller.step([2.0]) == pytest.approx([0.1 - 1.0 + 0.5])
    assert (controller.states, controller.inputs, controller.certificate["bound"]) == (("level",), ("valve",), "sharp")


def test_a_saved_controller_runs_on_numpy_alone():
    script = (
        "import sys; from drsls_pyomo import Controller; Controller.load(sys.argv[1]).step([1.0]);"
        "print([name for name in ('pyomo', 'highspy', 'pandas', 'scipy', 'pydantic') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, STORED], text=True).strip() == "[]"


def test_step_refuses_bad_states_and_keeps_its_place():
    controller = drsls.Controller.load(STORED)
    for state in ([np.nan], [1.0, 2.0], "1"):
        with pytest.raises(drsls.InputError, match="x"):
            controller.step(state)
    assert controller.step([1.0]) == pytest.approx([-0.25])
    controller.step([1.0])
    with pytest.raises(drsls.InputError, match="reset"):
        controller.step([1.0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format_version 99"),
        ({"format_version": "1"}, "must be a whole number"),
        ({"K": [[0, 1, 0], [0, 0, 0]]}, "lower triangular"),
        ({"K": [[0, 0], [0, 0]]}, "K must be"),
        ({"offset": [None, 1]}, "offset"),
        ({"horizon": 3}, "horizon"),
        ({"states": "level"}, "states"),
    ],
)
def test_damaged_files_are_refused(tmp_path, change, message):
    (path := tmp_path / "c.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(drsls.InputError, match=f"c.json.*{message}"):
        drsls.Controller.load(path)
