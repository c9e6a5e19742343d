"""The fewest samples a step with which RAD and FD-DFD solve the paper's problem, as the dimension grows."""

import jax
import numpy as np

import jfddfd
from bench.common import print_head, print_row, print_setup
from jfddfd import paper

COUNTS, STARTS, NEEDED = (5, 10, 20, 40, 80, 160, 320), 8, 7


def solves(optimizer, setting):
    starts = np.array([paper.start_on_sphere(setting.dim, seed) for seed in range(STARTS)])
    # Twice the steps after which the radius is small enough for the target.
    steps = int(np.log(1e-12 / setting.dim**2) / np.log(setting.rho))
    options = {"optimizer": optimizer, "starts": starts, "target": 1e-8, "max_steps": steps}
    return np.sum(jfddfd.minimize(jfddfd.problems.revised_rastrigin, starts[0], **options).restarts.success) >= NEEDED


def fewest(make, setting):
    return next((count for count in COUNTS if solves(make(setting, count), setting)), f"over {COUNTS[-1]}")


def fd_dfd(setting, count):
    return setting._replace(n=count).optimizer()


def rad(setting, count):
    return jfddfd.rad(1 / setting.lam, setting.rho, count, sampler="halton")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setup()
    print_head("d", "decay", "FD-DFD", "RAD")
    for setting in paper.MAIN_FIGURE[1:15:3]:
        print_row(setting.dim, setting.rho, fewest(fd_dfd, setting), fewest(rad, setting))
