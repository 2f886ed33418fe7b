"""The default estimates and totals on plants with controllers, batches, tanks and snapshots."""

import argparse

from benchmarks.harness import heading, report
from support.moving_plants import SCENARIOS, mean_scores

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=10)
    arguments = parser.parse_args()
    for name in SCENARIOS:
        heading(name)
        scores = mean_scores(name, arguments.seed, arguments.trials)
        report("episodes", scores["episodes"])
        report("error of the estimates over that of the readings", scores["ratio"], at_most=0.97)
        report("the same for the worst meter", scores["worst"], at_most=1.4)
        report("coverage of 1.96 sd", scores["cover"], at_least=0.9)
        report("coverage of the totals", scores["total_cover"], at_least=0.85)
