# The viscosity of a lid-driven cavity from a few velocities, with simpleFoam on 96 x 96 and 24 x 24 cells.
# The readings are a twin's. ../openfoam_cavity.py puts the table of Ghia, Ghia and Shin in their place.
fine: {openfoam: cavity}
coarse: {coarsen: 4}
parameters:
  nu: {entry: constant/transportProperties/nu, prior: log-uniform, lower: 3.3333e-4, upper: 3.3333e-3}
truth: {nu: 0.001}
twin: {random: 12}
observations: {std: 0.01}
calibrate: {steady: true, fine_runs: 8}
members: 10
