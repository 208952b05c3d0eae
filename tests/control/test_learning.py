"""`loop.learn` on a simulated oven that changes."""

import copy
import logging

import numpy as np
import pytest
from arena import jobs, product
from arena.hard_plants import HARD, Grown
from helpers import cvar_by_definition, oven_log, oven_problem

import drsls_pyomo as drsls
from drsls_pyomo import analysis
from drsls_pyomo.control.handle import Handle

pytestmark = pytest.mark.slow
LEARN = {"adapt": 0.2, "learn": True}


class Oven:
    def __init__(self, gain=0.1, noise=0.1):
        self.x, self.gain, self.noise, self.rng, self.k = 80.0, gain, noise, np.random.default_rng(1), 0

    def run(self, loop, steps, set_points=(80, 74), spoil=lambda k, x: x, after=lambda: None):
        rows = []
        for _ in range(steps):
            u = loop.step([spoil(self.k, self.x)], [set_points[self.k // 30 % len(set_points)]])[0]
            self.x, self.k = 0.9 * self.x + 2 + self.gain * u + self.noise * self.rng.normal(), self.k + 1
            rows.append((self.x, u, loop.model_changes))
            after()
        return np.transpose(rows)


@pytest.fixture(scope="module")
def fresh():
    return drsls.Loop(oven_problem(oven_log(), loop=LEARN))


def test_it_learns_a_new_gain_with_no_bump_says_so_and_ignores_spikes(fresh, caplog):
    loop, oven = copy.copy(fresh), Oven(gain=0.16)
    with caplog.at_level(logging.WARNING):
        x, u, changes = oven.run(loop, 240, spoil=lambda k, x: x + 500 * (k % 45 == 44))
    assert Handle(loop).design.estimator.pulses(1).item() == pytest.approx(0.16, abs=0.01)
    assert np.nanmax(loop._memory.informative[:, 0]) < 100
    assert sum("has taken a new model" in line for line in caplog.messages) == loop.model_changes >= 1
    assert any("has learnt" in text for text in loop.certificate().assumptions)
    taken = int(changes.argmax())
    assert taken % 30 > 8 and np.ptp(x[taken - 1 : taken + 3]) < 0.8  # it came at rest, and the plant stayed there


def test_a_run_repeats_across_save_and_load_however_the_work_is_spread(fresh, tmp_path):
    whole, parted, oven = copy.copy(fresh), copy.copy(fresh), Oven(gain=0.16)
    wanted = Oven(gain=0.16).run(whole, 240, after=lambda: whole.idle(10))
    saved_at = int(wanted[2].argmax()) - 5  # in the middle of the job
    first = oven.run(parted, saved_at)
    parted.save(tmp_path / "loop.json")
    rest = oven.run(drsls.Loop.load(tmp_path / "loop.json"), 240 - saved_at)
    assert whole.model_changes and np.hstack([first, rest]) == pytest.approx(wanted, abs=1e-5)


def test_rest_teaches_it_nothing_but_renews_its_margins(fresh):
    """The noise has tripled, and the set point lies past the limit."""
    loop = copy.copy(fresh)
    x = Oven(noise=0.3).run(loop, 900, set_points=[85])[0]
    assert not loop.model_changes and len(loop._memory.informative) < 300
    assert cvar_by_definition(x[20:150] - 83, 0.2) > 0.1 > 0.02 > cvar_by_definition(x[400:] - 83, 0.2)
    assert any("own record" in text for text in loop.certificate().assumptions) and not loop.drifting


def test_an_unchanged_plant_keeps_its_model(fresh):
    assert not Oven().run(copy.copy(fresh), 240)[2].any()


def test_validate_shows_the_gain_on_a_plant_that_differs(fresh):
    plant = {"A": [[0.9]], "B": [[0.26]], "offset": [-7.6], "noise_std": 0.1}
    found = analysis.validate_loop(oven_problem(oven_log(), loop=LEARN, plant=plant), fresh, runs=1).learning
    assert found.model_changes >= 1 and found.last_cost < 0.9 * found.first_cost and not fresh.model_changes


def test_what_cannot_learn_is_refused_by_name():
    given = {"A": [[0.9]], "B": [[0.1]], "error_A": 0, "error_B": 0}
    for changes, build in (
        ({"model": given}, drsls.Loop),
        ({"bound": "sharp", "kappa": 0}, drsls.Loop),
        ({}, drsls.build_plan),
    ):
        with pytest.raises(drsls.InputError, match="loop.learn"):
            build(oven_problem(oven_log(), loop=LEARN, **changes))


def test_a_load_that_meets_a_move_does_not_bring_back_a_design_that_oscillated(caplog):
    plant = Grown()
    looped = product.Looped(plant.task, plant.log(0), plant.reset(0), gain_margin=1, learn=True)
    costs = jobs.season(plant, looped, seed=3)
    assert "gone back" not in caplog.text and costs[-1] < 0.2 * costs[0]


def test_the_first_back_offs_return_when_noise_has_passed_although_loads_come_and_go():
    plant = HARD["belt"]()
    looped, y = product.Looped(plant.task, plant.log(0), plant.reset(0), learn=True), plant.reset(3)
    looped.reset(y)
    noise = np.random.default_rng(0).normal(size=840) * (np.arange(840) < 600)
    noises = []
    for k, extra in enumerate(noise):
        plant.load = float(k % 120 >= 90)
        y = plant.step(looped.step(y + extra, np.array(plant.task.high)))
        noises.append(Handle(looped.loop).design.baseline.noise.item(0))
    assert max(noises) > 3 * noises[0] and noises[-1] == noises[0]
