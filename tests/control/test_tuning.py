"""What the loop chooses for itself, judged on simulated plants and never on its own model."""

import numpy as np
import pandas as pd
import pytest
import textbook
from helpers import Tank, tank_problem
from scipy.signal import lfilter

import drsls_pyomo as drsls

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("plant", "kind"), [("P1 T=0.1", "pi"), ("P4 n=4", "steps")])
def test_it_beats_pi_spares_the_valve_and_survives_twice_the_gain(plant, kind):
    model = textbook.PLANTS[plant]
    found = textbook.against_pi(model, textbook.Drafted(textbook.log(model, kind, 40)), 40)
    assert found["as logged", "error"] < 0.95 and found["as logged", "travel"] < 1.2
    assert found["as logged", "alarmed"] == 0  # on the quick plant, the load comes as a jump of 12 noises
    assert max(found["gain x 2", "error"], found["late", "error"]) < 1.25


def test_a_margin_of_one_is_bolder_and_less_robust():
    log = Tank(delay=2).log(600)
    bold, calm = (
        drsls.Loop(tank_problem(log, constraints=[], horizon=12, loop={"gain_margin": margin})).stability
        for margin in (1, 3)
    )
    assert bold.gain_margin[1] < 3 <= calm.gain_margin[1]
    assert bold.travel["u"] > calm.travel["u"]


def test_measured_pulses_are_answered_though_that_takes_travel():
    """Doses reach a slow tank now and then. The input acts as they do, so it could undo each one."""

    def level(flow):
        return lfilter([0, 0, 0.02], [1, -1.7, 0.72], flow)

    rng = np.random.default_rng(0)
    doses = 6.0 * (rng.random(900) < 0.08) * (np.arange(900) != 600)  # at the start, the tank rests
    tested = np.repeat(rng.uniform(-1, 0, 60), 10)
    log = pd.DataFrame({"y": level(tested + doses[:600]) + 0.05 * rng.normal(size=600), "u": tested, "d": doses[:600]})
    loop = drsls.Loop(tank_problem(log, constraints=[], actuators={}, horizon=15, cost={"Q": [[1]], "x_ref": [0]}))
    loop.reset([0.0], [0.0])
    flow = np.zeros(300)
    for k, dose in enumerate(doses[600:]):
        flow[k] = dose + loop.step([level(flow)[k] + 0.05 * rng.normal()], disturbances=[[dose], [0.0]])[0]
    unanswered = level(doses[600:] - doses.mean())
    assert np.abs(level(flow)).mean() < 0.3 * np.abs(unanswered).mean()
