# The wake of a cylinder at Re = 100, from a few velocity probes in a flow that another code computed.
# Neither the phase of the shedding nor the viscosity is known. nek_wake.py writes the table and scores the run:
#   mgenkf run experiments/nek_wake.yaml --out runs/nek --set data=probes.csv
# For another wake, give its table (time,sensor,x,y,u,v) and its grid.domain.
format_version: 1
data: probes.csv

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

observations: {std: 0.02}

members: 64
outer:
  localisation: 6         # half-width
  inflation: {factor: 1.02, additive: 0.002, additive_length: 0.7}

inner: {method: iterated}

dtype: float32
