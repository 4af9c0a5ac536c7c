# One icoFoam run of a cylinder's wake, steered by the built-in ensemble from a few probes. Neither the phase of the
# shedding nor the viscosity is known. ../openfoam_wake.py writes the table and scores the run.
data: probes.csv
fine: {openfoam: cylinder}

# The ensemble's model: the same flow on 4 cells per diameter.
equation: {name: navier-stokes, viscosity: viscosity}
grid: {domain: [[-5, 15], [-5, 5]], coarse_dx: 0.25, cfl: 0.5}
boundaries: {left: {type: inflow, speed: 1}, right: {type: outflow}, bottom: {type: slip}, top: {type: slip}}
obstacles: [{type: circle, centre: [0, 0], diameter: 1}]

initial: {std: 0.1, length: 1, spin_up: 60}
parameters:
  viscosity: {entry: constant/transportProperties/nu, mean: 0.015, std: 0.005, lower: 0.004, upper: 0.03, walk: 5e-5}
observations: {std: 0.02}
members: 32
outer:
  localisation: 6
  inflation: {factor: 1.02, additive: 0.002, additive_length: 0.7}
inner: {method: iterated}
dtype: float32
