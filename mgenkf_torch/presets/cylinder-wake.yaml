# Vortex shedding behind a cylinder at Re = 100. Eight probes give its phase and the viscosity.
# The truth runs on a finer grid than the fine run. docs/config.md lists every key.
format_version: 1

equation: {name: navier-stokes, viscosity: viscosity}

grid:
  domain: [[-5, 15], [-5, 5]]
  fine_dx: 0.0625         # 16 cells per diameter
  coarse_dx: 0.25
  cfl: 0.5                # at the inflow's speed

boundaries:
  left: {type: inflow, speed: 1}
  right: {type: outflow}
  bottom: {type: slip}
  top: {type: slip}
obstacles: [{type: circle, centre: [0, 0], diameter: 1}]

initial:
  velocity: [1, 0]
  std: 0.1
  length: 1
  spin_up: 60             # each member then sheds in a phase of its own

parameters:
  viscosity: {mean: 0.015, std: 0.005, lower: 0.004, upper: 0.03, walk: 5e-5}
truth: {viscosity: 0.01}

twin:
  dx: 0.041666666666666664
  dt: 0.025
  spin_up: 80
  initial_std: 0.1
  interval: 0.25
  positions: [[1.5, 0.5], [2, -0.5], [3, 0.8], [4, -0.3], [5, 0.5], [6, -0.9], [7.5, 0.2], [9, -0.6]]
observations: {std: 0.02}

members: 64
outer:
  localisation: 6         # half-width
  inflation: {factor: 1.02, additive: 0.002, additive_length: 0.7}

inner: {method: iterated}

end_time: 40
dtype: float32
output: {average_from: 30, snapshots: 80}
