"""Model-predictive control: the closed loop's cost and a tick's time, beside MPPI that is tuned for each task.

    python -m bench.control [TASK ...] [--seeds 64]

MPPI gets the best of 36 settings on four other seeds. The task "hopper" needs mujoco-mjx.
"""

import argparse
import functools

import jax
import numpy as np

from bench.common import geometric_mean, print_head, print_row, print_setup, warm_seconds
from bench.control.loop import TICKS, episode, mppi, tracker, tuned_mppi
from bench.control.tasks import REPORTED, TUNING


def hopper():
    from bench.control import robot

    return robot.hopper()


TASKS = REPORTED | TUNING | {"hopper": hopper}


def compare(name, num_seeds, tuning_seeds):
    task = TASKS[name]()
    setting, grid = tuned_mppi(task, seeds=range(100, 100 + tuning_seeds))
    planners = {"ours": tracker(), "MPPI": mppi(*setting)}
    runs = {each: jax.jit(functools.partial(episode, task, planner)) for each, planner in planners.items()}
    ours, theirs = (np.array([run(seed) for seed in range(200, 200 + num_seeds)]) for run in runs.values())
    seconds = warm_seconds({each: functools.partial(run, 0) for each, run in runs.items()}, repeats=num_seeds // 4 + 1)

    ratio = ours.mean() / theirs.mean()
    error = ratio * np.hypot(*(costs.std() / costs.mean() for costs in (ours, theirs))) / np.sqrt(num_seeds)
    untuned, tick = np.nanmedian(grid) / np.nanmin(grid), 1e3 * seconds["ours"] / TICKS
    slowness = seconds["ours"] / seconds["MPPI"]
    print_row(name, f"{ratio:.2f} ± {error:.2f}", f"{untuned:.2f}", f"{tick:.2f}", f"{slowness:.2f}")
    return ratio


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}")
    parser.add_argument("--seeds", type=int, default=64)
    parser.add_argument("--tuning-seeds", type=int, default=4)
    options = parser.parse_args()
    print_setup()
    print_head("task", "cost over tuned MPPI's", "MPPI's median setting", "a tick, ms", "over MPPI's")
    ratios = [compare(name, options.seeds, options.tuning_seeds) for name in options.tasks or REPORTED]
    print_row("geometric mean", f"{geometric_mean(ratios):.2f}", "", "", "")
