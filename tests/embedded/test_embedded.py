"""The loop in C, beside the Python loop and HiGHS. All plants are simulated."""

import copy
import json
import shutil
import subprocess

import numpy as np
import pytest
from arena import product
from arena.hard_plants import HARD
from arena.in_c import STRICT, CLoop, objective_gap
from helpers import ROOT, UNTUNED, Tank, oven_log, oven_problem, run_json, tank_problem
from interface import c_header
from random_loops import random_loop

import drsls_pyomo as drsls
from drsls_pyomo.control.runtime.supervisor import ALARM_BITS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler, cc, on the PATH"),
]
SANITISED = "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


def built(folder, *files, flags=(), compiler="cc"):
    subprocess.run([compiler, *(flags or STRICT), *map(str, files), "-lm", "-o", "program"], cwd=folder, check=True)
    return subprocess.run([folder / "program"], capture_output=True, text=True)


@pytest.fixture(scope="module")
def tank():
    return drsls.Loop(tank_problem(**UNTUNED))


@pytest.mark.parametrize("seed", [0, 1, 2, 9, 12, 17, 23])
def test_a_random_loop_plans_as_highs_does(seed, tmp_path):
    case = random_loop(seed)
    gaps, differences = case.side_by_side(CLoop(case.loop, tmp_path, "-O0"), 80, objective_gap)
    assert len(gaps) > 40 and max(gaps) < 1e-6 and not differences


def test_a_plan_in_blocks_gives_the_same_inputs_through_a_lost_reading(tmp_path):
    loop, plant = drsls.Loop(tank_problem(Tank().log(900), horizon=60, **UNTUNED)), Tank(1)
    twin = CLoop(loop, tmp_path, "-O0")
    for one in (loop, twin):
        one.reset([0.0], [0.0])
    for k in range(160):
        y = [np.nan] if 60 <= k < 140 else plant.read()
        u = loop.step(y)
        assert twin.step(y) == pytest.approx(u, abs=1e-4) and twin.says_as(loop)
        twin.call("set_applied", u)
        plant.step(u)


def test_the_guards_give_the_same_statuses_and_alarms(tank, tmp_path):
    loop, twin, plant, seen, acted = copy.copy(tank), CLoop(tank, tmp_path, "-O0"), Tank(1), set(), None
    for one in (loop, twin):
        one.reset([0.0], [0.0])
    for k in range(330):
        y = [0.3] if 60 <= k < 90 else [np.nan] if 110 <= k < 125 else [40.0] if k == 30 else plant.read()
        u, own = loop.step(y, applied=acted), twin.step(y)
        assert twin.says_as(loop) and own == pytest.approx(u, abs=1e-5)
        seen |= {alarm.kind for alarm in loop.alarms}
        plant.queue += [u[0]] * 2 * (k == 200)  # from here on, the input acts late
        plant.step(acted := np.zeros(1) if 150 <= k < 160 else u)
        twin.call("set_applied", acted)
    assert seen >= {"rejected", "frozen", "actuator", "oscillation", "no reading"}


def test_an_oscillating_loop_gives_the_same_inputs(tmp_path):
    plant, kinds = HARD["ph"](), set()
    loop = product.Looped(plant.task, plant.step_log(0), y := plant.reset(7)).loop
    twin = CLoop(loop, tmp_path, "-O0")
    for one in (loop, twin):
        one.reset(y, list(plant.task.u0))
    for _ in range(200):
        u = loop.step(y)
        assert twin.step(y) == pytest.approx(u, abs=1e-4)
        twin.call("set_applied", u)
        y = plant.step(u)
        kinds |= {alarm.kind for alarm in loop.alarms}
        assert twin.says_as(loop)
    assert "oscillation" in kinds


def test_the_alarm_bits_are_those_of_the_header():
    stated = {
        f"DRSLS_{kind.upper().replace(' ', '_').replace('DRIFT', 'DRIFTING')} = {bit}"
        for kind, bit in ALARM_BITS.items()
    }
    assert stated <= set(c_header())


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_it_does_not_compile_where_a_nan_is_not_honoured(flag, tank, tmp_path):
    drsls.export_c(tank, tmp_path / "drsls_loop.c")
    done = subprocess.run(["cc", flag, "-c", "drsls_loop.c"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and "missing reading" in done.stderr


def test_where_it_cannot_finish_it_says_fallback(tank, tmp_path):
    twin = CLoop(tank, tmp_path, "-DDRSLS_MOST_PIVOTS=2")
    twin.reset([0.0], [0.25])
    assert (twin.step([0.0]), twin.status, twin.alarms) == ([0.25], "fallback", 32)


ABUSE = """#include <math.h>
#include <stdlib.h>
#include "drsls_loop.h"
static void fill(double *values, int wild) {
    const double odd[] = {NAN, INFINITY, -INFINITY, 1e308, -1e308, 1e8, -1e7, 1e-320, 0, 3000};
    for (int i = 0; i < 200; i++) values[i] = rand() %% 100 < wild ? odd[rand() %% 10] : rand() %% 200 / 50.0 - 2;
}
int main(void) {
    drsls_loop *loop = malloc(drsls_size());
    double a[200], b[200], u[DRSLS_INPUTS];
    int ok = 0;
    drsls_reset(loop, NULL, NULL);
    for (int k = 0; k < 1800; k++) {
        int wild = k / 200 %% 3 * 20, index = rand() %% 6 - 1, count = rand() %% (DRSLS_HORIZON + 4) - 1, status;
        fill(a, wild), fill(b, wild);
        switch (rand() %% 16) {
        case 0: drsls_reset(loop, a, b); break;
        case 1: drsls_set_applied(loop, a); break;
        case 2: drsls_set_disturbances(loop, a, count); break;
        case 3: drsls_set_points(loop, a, count); break;
        case 4: drsls_set_input_reference(loop, a, count); break;
        case 5: drsls_set_price(loop, index, a, count); break;
        case 6: drsls_set_limit(loop, index, k %% 9 ? a : NULL, count); break;
        case 8: drsls_acknowledge(loop); break;
        case 7: if (!(fabs(a[0]) > %(most)s || fabs(a[1]) > %(most)s)) drsls_set_range(loop, index, a[0], a[1]);
        }
        ok += (status = drsls_step(loop, k %% 50 ? b : NULL, k %% 2 ? a : NULL, u)) == DRSLS_OK;
        for (int i = 0; i < DRSLS_INPUTS; i++)
            if (!(fabs(u[i]) <= %(most)s) || status < 0 || status > 2) return 1;
    }
    free(loop);
    return !ok;
}
"""


@pytest.mark.parametrize(
    "features",
    [
        {"curves", "rate", "move", "input reference"},
        {"levels", "hard", "price", "measured", "least move", "exclusive", "tuned"},
    ],
)
def test_it_is_clean_under_the_sanitisers_with_absurd_arguments(features, tmp_path):
    drsls.export_c(random_loop(1, features | {"range", "band"}).loop, tmp_path / "drsls_loop.c")
    (tmp_path / "abuse.c").write_text(ABUSE % {"most": 1.5})
    done = built(tmp_path, "abuse.c", "drsls_loop.c", flags=(*STRICT, *SANITISED))
    assert (done.returncode, done.stderr) == (0, "")


def test_two_loops_in_one_program_with_any_names_and_from_cpp(tank, tmp_path, capsys):
    name = 'a */ "b" \\\n??/ é /*'
    data = drsls.read_logs(oven_log(), states=["T"], inputs=["heat"])
    renamed = drsls.Trajectories(data.values, data.starts, data.runs, (name,), ("heat",))
    plain = {"horizon": 4, "x0": [80], "model": {"fit": True}, "bound": "sampled", "loop": {"adapt": 0.2}}
    drsls.Loop(drsls.make_problem(renamed, cost={"Q": [[1]], "x_ref": [80], "move": [[0.01]]}, **plain)).save(
        tmp_path / "oven.json"
    )
    code, reply = run_json(capsys, "export", tmp_path / "oven.json", tmp_path / "oven.c", "--prefix", "oven")
    assert code == 0 and f"{reply['constant_bytes']:,} bytes" in (tmp_path / "oven_numbers.h").read_text()
    drsls.export_c(tank, tmp_path / "drsls_loop.c")
    for source in ("oven.c", "drsls_loop.c"):
        assert built(tmp_path, source, f"selftest_{source}").stdout == "60 of 60 steps agree with Python\n"
        subprocess.run(["cc", *STRICT, "-O2", "-c", source], cwd=tmp_path, check=True)
    symbols = subprocess.run(["nm", "drsls_loop.o"], cwd=tmp_path, capture_output=True, text=True).stdout.split()
    assert not {"malloc", "printf", "b", "B", "D"} & set(symbols)
    both = "static oven_loop a; static drsls_loop b; oven_reset(&a, 0, 0); drsls_reset(&b, 0, 0); double x = 0, u;"
    main = f'#include "oven.h"\n#include "drsls_loop.h"\nint main() {{ {both} return drsls_step(&b, &x, 0, &u); }}\n'
    (tmp_path / "main.cpp").write_text(main)
    assert built(tmp_path, "main.cpp", "oven.o", "drsls_loop.o", flags=STRICT[1:], compiler="c++").returncode == 0


def test_a_loop_of_format_1_exports(tmp_path):
    drsls.export_c(drsls.Loop.load(ROOT / "tests" / "stored" / "loop-v1.json"), tmp_path / "drsls_loop.c")
    assert built(tmp_path, "drsls_loop.c", "selftest_drsls_loop.c").returncode == 0


def test_what_it_cannot_cover_is_refused_by_name(tank, tmp_path, capsys):
    problem, target = oven_problem(oven_log()), tmp_path / "c" / "drsls_loop.c"
    refused = {
        "instance": drsls.Loop(problem, instance=drsls.build_plan(problem)),
        "cost.a": drsls.Loop(oven_problem(oven_log(), cost={"a": np.ones(21)})),
        "ambiguity.bound": drsls.Loop(oven_problem(oven_log(), bound="sharp", kappa=0)),
    }
    for named, loop in refused.items():
        with pytest.raises(drsls.InputError, match=named):
            drsls.export_c(loop, target)
    with pytest.raises(drsls.InputError, match="prefix"):
        drsls.export_c(tank, target, "2 loops")
    text = (
        (ROOT / "models" / "house.toml")
        .read_text()
        .replace('"../data/house_log.csv"', json.dumps(str(ROOT / "data" / "house_log.csv")))
    )
    (tmp_path / "problem.toml").write_text(text + "[loop]\nlearn = true\n")
    code, reply = run_json(capsys, "export", tmp_path / "problem.toml", target)
    assert code == 2 and "loop.learn" in reply["message"] and not target.parent.exists()
