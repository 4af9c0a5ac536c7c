"""The CPU time that the verdict adds to a run: the model left alone, and the scores."""

import argparse
import time
import warnings

import torch

import mgenkf_torch as mg
from mgenkf_torch.report.contest import Contest
from mgenkf_torch.runs.assimilation import Assimilation
from mgenkf_torch.stopwatch import Stopwatch

SPENT = dict.fromkeys(("run", "verdict", "truth"), 0.0)


def count(owner, name, part, only=lambda *_: True):
    function = getattr(owner, name)

    def counted(*arguments, **options):
        began = time.process_time()
        answer = function(*arguments, **options)
        SPENT[part] += (time.process_time() - began) * only(*arguments)
        return answer

    setattr(owner, name, counted)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=["kolmogorov", "burgers"])
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    count(Assimilation, "run", "run")
    count(Contest, "add", "verdict")
    count(Contest, "columns", "verdict")
    count(Stopwatch, "timed", "truth", only=lambda _, part, *__: part == "truth")
    for preset in parser.parse_args().presets:
        mg.run(preset, {"end_time": 1})
        SPENT.update(dict.fromkeys(SPENT, 0.0))
        level = mg.run(preset, {"seed": 500}).summary["skill"]["left_alone"]
        share = SPENT["verdict"] / (SPENT["run"] - SPENT["truth"] - SPENT["verdict"])
        print(f"{preset}: {share:.1%} of the filter's time without its truth, with the {level} model left alone")
