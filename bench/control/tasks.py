"""Control tasks. Controls lie in [-1, 1]. The tracker was tuned on `TUNING`, and is reported on `REPORTED`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

DT = 0.05


class Task(NamedTuple):
    """`move(state, control)` takes one tick, which costs `cost(new state, control, time)`."""

    start: list[float]
    move: Callable
    cost: Callable
    plan_shape: tuple[int, int]


def cart_pole():
    """Swing up, and follow a moving place."""

    def move(state, control):
        place, speed, angle, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = (10 * control[0] + 0.05 * spin**2 * sin) / 1.1
        turn = (9.81 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        speed, spin = speed + DT * (push - 0.05 * turn * cos / 1.1), spin + DT * turn
        return jnp.stack([place + DT * speed, speed, angle + DT * spin, spin])

    def cost(state, control, time):
        place, speed, angle, spin = state
        effort = 0.02 * (speed**2 + spin**2) + 0.1 * control[0] ** 2
        return 5 * (1 - jnp.cos(angle)) + (place - jnp.sin(0.8 * time)) ** 2 + effort + 50 * (jnp.abs(place) > 2.4)

    return Task([0, 0, np.pi, 0], move, cost, (30, 1))


def quadrotor():
    """In a plane, along a figure of eight."""

    def move(state, control):
        thrust = 9.81 * (1 + 0.4 * control.sum())
        torque = 15 * (control[1] - control[0])
        push = jnp.stack([-thrust * jnp.sin(state[2]), thrust * jnp.cos(state[2]) - 9.81, torque])
        speed = state[3:] + DT * push
        return jnp.concatenate([state[:3] + DT * speed, speed])

    def cost(state, control, time):
        miss = (state[0] - 2 * jnp.sin(time)) ** 2 + (state[1] - jnp.sin(2 * time)) ** 2
        return miss + 0.01 * state[5] ** 2 + 0.05 * jnp.sum(control**2)

    return Task([0] * 6, move, cost, (25, 2))


def forest():
    """A puck among posts, whose goal changes sides."""
    posts = np.random.default_rng(0).uniform([-2.2, -1.5], [2.2, 1.5], (14, 2))

    def move(state, control):
        speed = state[2:] + DT * (8 * control - 0.5 * state[2:])
        return jnp.concatenate([state[:2] + DT * speed, speed])

    def cost(state, control, time):
        goal = jnp.array([3.0, 0]) * jnp.where(time < 3, 1, -1)
        hits = jnp.any(jnp.sum((state[:2] - posts) ** 2, axis=1) < 0.35**2)
        return jnp.sqrt(jnp.sum((state[:2] - goal) ** 2) + 1e-4) + 30 * hits + 0.05 * jnp.sum(control**2)

    return Task([-3, 0, 0, 0], move, cost, (25, 2))


def pendulum():
    """Swing up, with a motor that is too weak to lift it."""

    def move(state, control):
        spin = state[1] + DT * (10 * jnp.sin(state[0]) + 5 * control[0] - 0.1 * state[1])
        return jnp.stack([state[0] + DT * spin, spin])

    def cost(state, control, time):
        return 2 * (1 - jnp.cos(state[0])) + 0.03 * state[1] ** 2 + 0.05 * control[0] ** 2

    return Task([np.pi, 0], move, cost, (40, 1))


def car():
    """Fast around a ring road, past parked cars."""
    angles = np.arange(1, 9) * np.pi / 4.5
    parked = (3 + 0.25 * (-1.0) ** np.arange(8))[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)

    def move(state, control):
        speed = state[3] + DT * (6 * control[0] - 0.5 * state[3])
        heading = state[2] + DT * speed * 1.2 * control[1]
        place = state[:2] + DT * speed * jnp.stack([jnp.cos(heading), jnp.sin(heading)])
        return jnp.concatenate([place, jnp.stack([heading, speed])])

    def cost(state, control, time):
        radius = jnp.hypot(state[0], state[1])
        along = state[3] * (state[0] * jnp.sin(state[2]) - state[1] * jnp.cos(state[2])) / radius
        crashes = (jnp.abs(radius - 3) > 0.6) | jnp.any(jnp.sum((state[:2] - parked) ** 2, axis=1) < 0.3**2)
        return 0.3 * (along - 4) ** 2 + (radius - 3) ** 2 + 10 * crashes + 0.3 * jnp.sum(control**2)

    return Task([3, 0, np.pi / 2, 0], move, cost, (20, 2))


def arm():
    """Four joints under gravity, whose tip follows a circle."""

    def move(state, control):
        spin = state[4:] + DT * (12 * control - 2 * state[4:] - 3 * jnp.cos(jnp.cumsum(state[:4])))
        return jnp.concatenate([state[:4] + DT * spin, spin])

    def cost(state, control, time):
        angles = jnp.cumsum(state[:4])
        miss = jnp.exp(1j * angles).sum() - 2 * jnp.exp(1.5j * time)
        return jnp.abs(miss) ** 2 + 0.1 * jnp.sum(control**2)

    return Task([0.5, -0.5, -0.5, 0, 0, 0, 0, 0], move, cost, (15, 4))


def crane():
    """A load on a spring of three masses, carried back and forth."""
    stiffness = 20 * (np.diag([1.0, 2, 1]) - np.eye(3, k=1) - np.eye(3, k=-1))

    def move(state, control):
        speed = state[3:] + DT * (np.array([10.0, 0, 0]) * control[0] - stiffness @ state[:3] - 0.1 * state[3:])
        return jnp.concatenate([state[:3] + DT * speed, speed])

    def cost(state, control, time):
        goal = 0.5 * jnp.sign(jnp.sin(1.5 * time + 0.1))
        return jnp.abs(state[2] - goal) + 0.02 * jnp.sum(state[3:] ** 2) + 0.05 * control[0] ** 2

    return Task([0] * 6, move, cost, (35, 1))


def doors():
    """A ball that must find the one door in each of two walls."""
    walls, openings = np.array([1.0, 2.5]), np.array([0.8, -0.5])

    def move(state, control):
        speed = state[2:] + DT * (6 * control - state[2:])
        return jnp.concatenate([state[:2] + DT * speed, speed])

    def cost(state, control, time):
        is_in_wall = (jnp.abs(state[0] - walls) < 0.2) & (jnp.abs(state[1] - openings) > 0.3)
        return jnp.hypot(state[0] - 4, state[1]) + 40 * jnp.any(is_in_wall) + 0.1 * jnp.sum(control**2)

    return Task([0] * 4, move, cost, (30, 2))


def traffic():
    """A drone that crosses lanes of moving obstacles, there and back."""
    lanes, speeds = np.repeat([-1.5, -0.5, 0.5, 1.5], 3), np.repeat([0.7, -0.4, 0.5, -0.8], 3)
    places = 4 / 3 * np.tile(np.arange(3), 4) + lanes

    def move(state, control):
        speed = state[2:] + DT * (7 * control - 0.3 * state[2:])
        return jnp.concatenate([state[:2] + DT * speed, speed])

    def cost(state, control, time):
        across = (places + speeds * time - state[1] + 2) % 4 - 2
        hits = jnp.any((state[0] - lanes) ** 2 + across**2 < 0.4**2)
        return jnp.hypot(state[0] - 2.5 * jnp.sign(2.9 - time), state[1]) + 20 * hits + 0.1 * jnp.sum(control**2)

    return Task([-2.5, 0, 0, 0], move, cost, (20, 2))


def rocket():
    """In three dimensions, with motors that lag, after a weaving target."""

    def move(state, control):
        thrust = state[6:] + DT * 6 * (control - state[6:])
        speed = state[3:6] + DT * (10 * thrust - np.array([0, 0, 4.0]))
        return jnp.concatenate([state[:3] + DT * speed, speed, thrust])

    def cost(state, control, time):
        return jnp.sum((state[:3] - jnp.sin(np.array([1.0, 1.7, 0.6]) * time)) ** 2) + 0.02 * jnp.sum(control**2)

    return Task([0] * 9, move, cost, (25, 3))


REPORTED = {"cart-pole": cart_pole, "quadrotor": quadrotor, "forest": forest}
TUNING = {task.__name__: task for task in (pendulum, car, arm, crane, doors, traffic, rocket)}
