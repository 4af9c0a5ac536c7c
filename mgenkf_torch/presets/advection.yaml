# Linear advection, as in the paper: find the inlet's amplitude from noisy sensors three
# wavelengths downstream, on a grid that damps the wave on its way. docs/config.md lists every key.
format_version: 1

equation:
  name: advection
  speed: 1.0              # any coefficient is a number, or the name of a parameter below
  scheme: fromm           # or lax-wendroff, beam-warming, third-order, or a value of δ

grid:
  domain: [0, 10]
  fine_dx: 0.0125         # 80 nodes per wavelength: the one fine run
  coarse_dx: 0.125        # the ensemble; the paper has 0.125, 0.1 and 0.0625
  cfl: 0.5                # on both grids; the paper has 0.125, 0.5 and 0.75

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
    mean: 0.025
    std: 5e-4
    walk: 3e-6            # std of the random step before each analysis

truth:                    # makes the observations and scores the run; the filter never sees it
  amplitude: 0.015

twin:                     # for measured data, drop this section and set observations.file
  interval: 0.0666667     # about 15 readings per period,
  whole_steps: true       # rounded to whole coarse steps
  region: [3, 4]          # a sensor at each coarse node in here
  exact: true             # the truth is the exact solution, not a fine run

observations:
  std: 1.5e-3

members: 100
end_time: 390

outer:                    # estimates state and parameters from the observations
  start: 10               # until then only the inner loop runs
  inflation: {}           # none, as in the paper; left out, it follows the innovations
  adaptation: null        # and no error bars for the fine grid

inner:                    # fits the correction to the fine run
  method: iterated        # or none, enkf (the paper's), gradient
  enkf:
    every: 1              # cycles between updates

correction:
  legendre: {order: 4}

backend: auto             # fused on a CPU, conv1d on a GPU
device: auto              # a GPU where there is one
seed: 0
