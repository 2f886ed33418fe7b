"""How well a month's mass and metal are known from composites and from grab samples."""

import argparse

from benchmarks.harness import heading, report
from support.sampled_plants import SAMPLING, mean_scores

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--memory", type=float, default=0.9, help="of the flows and the grades")
    parser.add_argument("--lasting", type=float, default=0.3, help="errors, as a share of the sd")
    arguments = parser.parse_args()
    for name, keys in SAMPLING.items():
        heading(name)
        scores = mean_scores(
            arguments.seed, arguments.trials, keys, arguments.memory, arguments.lasting
        )
        for total in ("mass", "metal"):
            report(f"coverage of the month's {total}", scores[total], at_least=0.92)
            report("  the same", scores[total], at_most=0.98)
        report("coverage of each row's grades", scores["row_cover"], at_least=0.9)
        report("sound rows that fail the global test", scores["failing"], at_most=0.08)
        report("episodes a month", scores["episodes"])
