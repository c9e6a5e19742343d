"""A hopper in MuJoCo's MJX, which is to move forward at a steady speed."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

from bench.control.tasks import DT, Task

SUBSTEPS = 2
MODEL = f"""
<mujoco>
  <option timestep="{DT / SUBSTEPS}" integrator="implicitfast" iterations="1" ls_iterations="4"/>
  <default>
    <geom contype="0" conaffinity="0"/>
    <joint axis="0 1 0"/>
    <motor ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <geom type="plane" size="0 0 1" contype="1"/>
    <body pos="0 0 0.75">
      <joint type="slide" axis="1 0 0"/>
      <joint type="slide" axis="0 0 1"/>
      <joint damping="1"/>
      <geom type="capsule" fromto="-0.3 0 0 0.3 0 0" size="0.08" mass="5"/>
      <body>
        <joint name="hip" stiffness="5" damping="1" armature="0.1"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.4" size="0.03" mass="0.7"/>
        <body pos="0 0 -0.65">
          <joint name="leg" type="slide" axis="0 0 1" stiffness="500" damping="10" armature="1"/>
          <geom type="sphere" size="0.06" mass="0.3" conaffinity="1" solref="0.06 1"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="hip" gear="15"/>
    <motor joint="leg" gear="100"/>
  </actuator>
</mujoco>
"""


def hopper():
    model = mjx.put_model(mujoco.MjModel.from_xml_string(MODEL))
    blank = mjx.make_data(model)

    def move(state, control):
        data = blank.replace(qpos=state[: model.nq], qvel=state[model.nq :], ctrl=control)
        data = jax.lax.fori_loop(0, SUBSTEPS, lambda _, data: mjx.step(model, data), data)
        return jnp.concatenate([data.qpos, data.qvel])

    def cost(state, control, time):
        height, pitch, speed = state[1], state[2], state[model.nq]
        return (speed - 1) ** 2 + 20 * jnp.minimum(height + 0.1, 0) ** 2 + 3 * pitch**2 + 0.05 * jnp.sum(control**2)

    return Task(list(np.zeros(model.nq + model.nv)), move, cost, (15, 2))
