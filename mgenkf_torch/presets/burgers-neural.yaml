# The burgers preset with a small neural net as correction, trained from scratch inside the
# assimilation. docs/config.md lists every key.
format_version: 1

equation:
  name: burgers
  viscosity: 0.005        # any coefficient is a number, or the name of a parameter below

grid:
  domain: [0, 10]
  fine_dx: 0.015625       # 64 nodes per wavelength: the one fine run
  coarse_dx: 0.125        # 8 nodes per wavelength: the ensemble; a multiple of fine_dx
  cfl: 0.025              # on both grids, so each has its own time step

boundaries:
  left:
    type: inlet           # or fixed, series (measured), outlet
    mean: 1.0
    waves:
      - {amplitude: amplitude, frequency: 1.0}
  right: {type: outlet}

initial:
  value: 1.0

parameters:               # what is estimated: a Gaussian prior, optional lower and upper bounds
  amplitude:
    mean: 0.15
    std: 0.025
    walk: 1e-5            # std of the random step before each analysis

truth:                    # makes the observations and scores the run; the filter never sees it
  amplitude: 0.2

twin:                     # for measured data, drop this section and set observations.file
  interval: 0.0625        # 160 fine steps
  region: [3, 4]          # a sensor at each coarse node in here
  spin_up: 20             # the truth is fully developed at t = 0

observations:
  std: 0.02

members: 100
end_time: 240

outer:                    # estimates state and parameters from the observations
  start: 40               # until then only the inner loop runs
  inflation: {}           # none, as in the paper; left out, it follows the innovations
  adaptation: null        # and no error bars for the fine grid

inner:                    # fits the correction to the fine run
  method: gradient        # or none, enkf, iterated

correction:
  legendre: {order: 0}    # constant α and γ underneath
  neural:
    width: 8
    conservative: true    # the net gives a flux, so it cannot change the mean

train:                    # for `mgenkf train`
  spin_up: 12             # time that each fine run gets before it is recorded

backend: auto             # fused on a CPU, conv1d on a GPU
device: auto              # a GPU where there is one
seed: 0
