"""What each constant of the default optimizer is worth: one figure that it serves, as it is and with its rule off.

python -m bench.constants.ablation [MODULE or MODULE.CONSTANT ...]
"""

import contextlib
import sys
from unittest import mock

import jax

from bench.common import print_head, print_row, print_setup
from bench.constants import ablation_figures as figure
from bench.constants.ablation_figures import evaluations, noise, one_annealing
from jfddfd import _compile

# Each constant, a value that turns its rule off or goes far towards that, and the figure.
RULES = {
    "smoothness._SIGN_CHANGES": (99, evaluations("ripple")),
    "screening._MOST_POINTS": (1, figure.NARROW_BASIN),
    "findings._CONFIRMATIONS": (1, figure.NARROW_BASIN),
    "findings._DEAR_STEPS": (1e9, figure.VALLEY_END),
    "findings._TOL_REACH": (1e-9, figure.LOOSE),
    "descent.search._GROWTH": (1e30, figure.LONG_VALLEY),
    "descent.line_search._WORTH": (1e9, figure.HOSTED),
    "descent.bfgs._SELF_SCALING": (0, figure.HOSTED),
    "descent.bfgs._DAMPING": (1e-9, figure.VALLEY),
    "descent.sqp._INSIDE": (0, figure.BALL),
    "descent.termination._QUADRATIC": (0, figure.BOWL_END),
    "descent.termination._ROUGH": (0, figure.CLUSTER),
    "smoothness._BULK": (0, figure.CLUSTER),
    "scheduler._MOST_RESERVED": (0, figure.CUT_SHORT),
    "hopping._HEAD_START": (0, figure.CHAIN),
    "hopping._TRIES": (1, figure.CHAIN),
    "hopping._FEW": (0, figure.CHAIN),
    "hopping._LONGER": (1, figure.CHAIN),
    "hopping._DEARER": (0, figure.SCHWEFEL),
    "annealing.search._ARRIVAL": (0, figure.FUNNEL_END),
    "choice._MOST_EVOLVED_DIM": (0, figure.SCHWEFEL),
    "evolution._LIFE": (100_000, figure.COATING),
    "evolution._SETTLED": (0, figure.RIPPLED_VALLEY),
    "evolution._TOURNAMENT": (1, figure.SCHWEFEL),
    "evolution._SCATTER": (0, figure.SCHWEFEL),
    "evolution._LEARNING": (0, figure.SCHWEFEL),
    "evolution._PATIENCE": (1, figure.EARLY_END),
    "evolution._LEAST_POPULATIONS": (0, figure.EARLY_END),
    "gauss_newton.model._RESTRAINT": (0, figure.fits("three lines")),
    "gauss_newton.trust._FORGETTING": (0, figure.GUESSED),
    "gauss_newton.model._LARGE": (0, figure.LARGE_RESIDUALS),
    "gauss_newton.search._CATCH_UP": (1e9, figure.fits("three lines")),
    "gauss_newton.search._SLOW": (0, figure.fits("three steps")),
    "pursuit.search._STEPS": (1, figure.fits("two sines")),
    "pursuit.search._WHITE_SHARE": (1, figure.fits("three lines")),
    "pursuit.search._SIGNIFICANT": (0, figure.fits("three lines")),
    "pursuit.search._THOROUGH": (0, figure.EVERYDAY),
    "pursuit.draws._DECADES": (0, figure.EVERYDAY),
    "pursuit.diagnosis._COLOURED": (0, figure.EVERYDAY),
    "scales.MISTAKE": (1, evaluations("rastrigin")),
    "scales._CHANCE": (1e30, figure.SCALES),
    "annealing.search._HEAD_START": (1, evaluations("lopsided")),
    "annealing.search._NEAR": (0, evaluations("lopsided")),
    "annealing.search._DEAR": (1, figure.SCHWEFEL),
    "annealing.search._SWEEPS": (1e9, figure.KINKED_SCHWEFEL),
    "annealing.search._SWEEPS_PER_DIM": (0, evaluations("skewed", 100)),
    "annealing.search._CAREFUL_LENGTH": (1, evaluations("lopsided")),
    "annealing.search._MOST_HALVINGS": (0, evaluations("lopsided")),
    "annealing.step._WIDENING": (1.2, evaluations("ripple", sigma=0.2)),
    "annealing.step._FIRST_ROOM": (1e6, evaluations("growing", sigma=0.1, box=2.5)),
    "annealing.step._FLAT_PATIENCE": (1, figure.CLASSIFIER),
    "annealing.step._PLATEAU_PATIENCE": (3, figure.HOLE),
    "annealing.fit._LOG_OFFSET": (1e3, evaluations("ripple squared")),
    "annealing.fit._TIED": (0, figure.NETWORK),
    "annealing.kalman._QUICK_JITTER": (0.3, evaluations("ripple")),
    "annealing.kalman._CAREFUL_JITTER": (0.7, evaluations("lopsided")),
    "annealing.kalman._ANNEALING": (0, evaluations("rastrigin")),
    "annealing.kalman._FLOOR_DIM": (1e9, evaluations("ripple", 100)),
    "annealing.kalman._OVERSHOOT": (0, evaluations("skewed")),
    "annealing.kalman._SMOOTH_RATIO": (0, evaluations("ripple")),
    "annealing.kalman._PATH_MEMORY": (0.1, evaluations("skewed")),
    "annealing.kalman._MOST_AGREEMENT": (0, evaluations("skewed")),
    "annealing.kalman._FASTEST_SHRINKING": (100, evaluations("scaled", 100)),
    "annealing.kalman._SLOPE_WIDENING": (0, figure.DISTANT),
    "annealing.kalman._WIDENING": (0, evaluations("stairs", 200, sigma=0.02)),
    "annealing.kalman._PATH_RATE": (0, evaluations("skewed")),
    "annealing.kalman._EVEN_ENOUGH": (1e-9, evaluations("Ackley")),
    "annealing.kalman._NOISY_FORGETTING": (1, noise(300_000)),
    "annealing.kalman._FADING": (0, noise(300_000, 3.0)),
    "annealing.adaptation._FULL_RATE": (0, evaluations("skewed")),
    "annealing.adaptation._AXIS_RATE": (0, evaluations("scaled", 100)),
    "annealing.monitor.FORGETTING": (1, one_annealing("Ackley")),
    "annealing.monitor._WELL_HEIGHT": (2, one_annealing("a narrow well")),
    "annealing.monitor._DIVE_RATE": (0, noise(3000)),
    "annealing.monitor._PATIENCE": (1e9, one_annealing("a skewed pyramid")),
}


def changed(constant, value, measure):
    """A public constant is changed in every module that has imported it."""
    package, (own, name) = "jfddfd._solvers.", constant.rsplit(".", 1)
    with contextlib.ExitStack() as patches:
        for path, module in list(sys.modules.items()):
            if path.startswith(package) and hasattr(module, name) and (path.endswith(f".{own}") or name[0] != "_"):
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
