"""How soon a fit reaches a given validation loss: a comparison with another version of tnmlip.

    python benchmarks/fit_time.py level20|compress|ace|etn [--loss L] [--model FILE]

Run it without --loss under the other version, and then under this one with the loss that it printed.
"""

import argparse
import inspect
import time
import warnings

from public_data import split

import tnmlip

CASES = {
    "level20": (1000, {"level": 20}),
    "compress": (1000, {}),
    "ace": ("kcl-thcl4", {"potential": "ace"}),
    "etn": (500, {"potential": "etn"}),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case", choices=CASES)
parser.add_argument("--loss", type=float, help="stop the main fit at this validation loss")
parser.add_argument("--model", default="level20.tnmlip", help="what level20 writes and compress reads")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
warnings.simplefilter("ignore", tnmlip.TnmlipWarning)
name, options = CASES[arguments.case]
train, valid = split(name)
options |= {"valid": valid, "stress_weight": 0, "threads": 1, "seed": arguments.seed}
if "guard" in inspect.signature(tnmlip.fit).parameters:
    options["guard"] = "off"
if arguments.loss:
    options["callback"] = lambda step: step.stage == "fit" and step.valid.loss <= arguments.loss
began = time.process_time()
if arguments.case == "compress":
    result = tnmlip.compress(arguments.model, train, **options)
else:
    result = tnmlip.fit(train, **options)
seconds = time.process_time() - began
print(
    f"{result.model}: validation loss {result.valid.loss:.5g} after {seconds:.0f} CPU s; {result.stop.reason}"
)
if arguments.case == "level20" and not arguments.loss:
    result.model.save(arguments.model)
