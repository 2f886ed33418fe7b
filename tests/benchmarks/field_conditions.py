"""isolate on plants that move, drawn by a generator that shares nothing with its error model."""

import argparse

from benchmarks.harness import heading, report
from support.field_plants import EFFECTS, KIND_OF, mean_scores

HARDER = ("gain", "leak", "saturate", "clock", "burst")


def sound_meters(seeds):
    heading("Sound meters: share of campaigns with any episode")
    for effect in EFFECTS:
        report(effect, mean_scores(seeds, (effect,))["any"], at_most=0.1)
    for minutes in (1, 5, 15):
        scores = mean_scores(seeds, minutes=minutes)
        report(f"all effects, rows of {minutes} min", scores["any"], at_most=0.1)
        report("  error of the estimates over that of the readings", scores["error"], at_most=0.9)
        report("  coverage of 1.96 sd", scores["coverage"], at_least=0.85)
        report("  share of estimates that are NaN", scores["blank"], at_most=0.02)


def faults_among_all_effects(seeds):
    heading("One fault among all effects")
    for fault in KIND_OF:
        scores = mean_scores(seeds, fault=fault)
        report(f"{fault}: named first", scores["first"], at_least=0.6 if fault in HARDER else 0.85)
        report("  wrong episodes a campaign", scores["wrong"], at_most=1)


def faults_on_a_moving_plant(seeds):
    heading("One fault, where only the load moves")
    for fault in KIND_OF:
        scores = mean_scores(seeds, (), fault)
        report(f"{fault}: named first", scores["first"], at_least=0.95)
        report("  with the right kind", scores["kind"], at_least=0.8)
        report("  episodes for one fault", scores["right"], at_most=1.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="that of the first trial")
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    for run in (sound_meters, faults_among_all_effects, faults_on_a_moving_plant):
        run(range(arguments.seed, arguments.seed + arguments.trials))
