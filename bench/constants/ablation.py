"""What each constant of the default optimizer is worth: one figure that it serves, as it is and with its rule off.

python -m bench.constants.ablation [MODULE or MODULE.CONSTANT ...]
"""

import contextlib
import sys
from unittest import mock

import jax

from bench.common import print_head, print_row, print_setup
from bench.constants import ablation_figures as figure
from bench.constants.ablation_figures import evaluations, noise
from jfddfd import _compile

# Each constant, a value that turns its rule off or goes far towards that, and the figure.
RULES = {
    "schedule._HEAD_START": (1, evaluations("lopsided")),
    "schedule._POLISH_PRICE": (1e9, figure.FIT),
    "schedule._NEAR": (0, evaluations("lopsided")),
    "schedule._DEAR": (1, figure.SCHWEFEL),
    "schedule._SWEEPS": (1e9, figure.VALLEY),
    "schedule._SWEEPS_PER_DIM": (0, evaluations("skewed", 100)),
    "schedule._CAREFUL_LENGTH": (1, evaluations("lopsided")),
    "schedule._POLISH_STEPS": (1e9, figure.FIT),
    "schedule._POLISH_LENGTH": (0, figure.COATING),
    "plan._MOST_HALVINGS": (0, evaluations("lopsided Rastrigin")),
    "plan._FIRST_STEP": (1e-3, figure.FIT),
    "method._MOST_EVOLVED_DIM": (0, figure.SCHWEFEL),
    "population._SIZE": (1, figure.SCHWEFEL),
    "population._LIFE": (100_000, figure.COATING),
    "population._SETTLED": (0, figure.COATING),
    "population._TOURNAMENT": (1, figure.SCHWEFEL),
    "population._SCATTER": (0, figure.SCHWEFEL),
    "population._LEARNING": (0, figure.SCHWEFEL),
    "polish._TRUST": (1.5, figure.VALLEY),
    "polish._SELF_SCALING": (0, figure.VALLEY),
    "polish._DAMPING": (1e-9, figure.VALLEY),
    "lagrangian._INSIDE": (0, figure.SPRING),
    "verdict._CONFIRMATIONS": (0, figure.EARLY_END),
    "verdict._RIVAL": (0, figure.EARLY_END),
    "verdict._PATIENCE": (1, figure.EARLY_END),
    "verdict._TOL_REACH": (0, figure.LOOSE),
    "scales.MISTAKE": (1, evaluations("rastrigin")),
    "scales._CHANCE": (1e30, figure.SCALES),
    "anneal._SURVEY_FACTOR": (1.2, evaluations("growing", sigma=0.02)),
    "anneal._FIRST_ROOM": (1e6, evaluations("growing", sigma=0.1, box=2.5)),
    "anneal._FLAT_PATIENCE": (1, figure.CLASSIFIER),
    "anneal._PLATEAU_PATIENCE": (3, figure.HOLE),
    "fit._LOG_OFFSET": (1e3, evaluations("ripple squared")),
    "fit._TIED": (0, figure.NETWORK),
    "descent._QUICK_JITTER": (0.3, evaluations("ripple")),
    "descent._CAREFUL_JITTER": (0.7, evaluations("lopsided")),
    "descent._CROWDED_DIM": (1e9, evaluations("lopsided", 300)),
    "descent._ANNEALING": (0, evaluations("rastrigin")),
    "descent._FLOOR_DIM": (1e9, evaluations("ripple", 100)),
    "descent._OVERSHOOT": (0, evaluations("different powers")),
    "descent._SMOOTH_RATIO": (0, evaluations("ripple")),
    "descent._PATH_MEMORY": (0.1, evaluations("Rosenbrock")),
    "descent._MOST_AGREEMENT": (0, evaluations("Rosenbrock")),
    "descent._FASTEST_CHANGE": (100, evaluations("ripple")),
    "descent._WIDENING": (0, evaluations("stairs", 200, sigma=0.02)),
    "descent._PATH_RATE": (0, evaluations("Rosenbrock")),
    "descent._EVEN_ENOUGH": (1e-9, evaluations("Ackley")),
    "descent._NOISY_FORGETTING": (1, noise(300_000)),
    "descent._FADING": (0, noise(300_000, 3.0)),
    "metric._FULL_RATE": (0, evaluations("skewed")),
    "metric._AXIS_RATE": (0, evaluations("scaled", 100)),
    "monitor.FORGETTING": (1, evaluations("ripple")),
    "monitor._WELL_HEIGHT": (2, evaluations("Ackley")),
    "monitor._DIVE_RATE": (0, noise(10_000)),
    "monitor._PROGRESS": (0, figure.NETWORK),
    "monitor._PATIENCE": (1e9, figure.RIDGE),
    "monitor._HOPELESS": (0, figure.FIT),
}


def changed(constant, value, measure):
    """A public constant is changed in every module that has imported it."""
    package, (own, name) = "jfddfd._methods.default.", constant.split(".")
    with contextlib.ExitStack() as patches:
        for path, module in list(sys.modules.items()):
            if path == package + own or (path.startswith(package) and name[0] != "_" and hasattr(module, name)):
                patches.enter_context(mock.patch.object(module, name, value))
        _compile.forget()
        return measure()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup()
    rules = {name: rule for name, rule in RULES.items() if name.startswith(tuple(sys.argv[1:]) or "")}
    usual = {title: measure() for title, measure in dict.fromkeys(each for _, each in rules.values())}
    print_head("constant", "changed to", "figure", "as it is", "changed")
    for constant, (value, (title, measure)) in rules.items():
        print_row(f"`{constant}`", f"{value:g}", title, usual[title], changed(constant, value, measure))
