"""Fuzz each reader for some minutes, and list the seeds that crash it or stall it."""

import argparse
import faulthandler
import resource
import tempfile
import time
import traceback
from itertools import count
from pathlib import Path

from benchmarks.harness import heading, report
from support.fuzzing import READERS, is_accepted

STALL_SECONDS = 60


def fuzz(reader, minutes, first_seed, folder):
    end, slowest, accepted, crashes = time.monotonic() + 60 * minutes, (0, 0), 0, {}
    for seed in count(first_seed):
        if (start := time.monotonic()) > end:
            break
        faulthandler.dump_traceback_later(STALL_SECONDS, exit=True)
        try:
            accepted += is_accepted(reader, seed, folder)
        except Exception as error:
            ours = [
                f"{Path(frame.filename).name}:{frame.lineno}"
                for frame in traceback.extract_tb(error.__traceback__)
                if "site-packages" not in frame.filename
            ]
            crashes.setdefault(ours[-1], f"seed {seed}: {error!r:.150}")
        slowest = max(slowest, (time.monotonic() - start, seed))
    faulthandler.cancel_dump_traceback_later()
    heading(f"{reader.__name__}: {seed - first_seed:,} mutations, {accepted:,} accepted")
    report("places that crash", len(crashes), at_most=0)
    report(f"slowest, with seed {slowest[1]}", slowest[0], "s", at_most=5)
    report("peak memory so far", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, "GB")
    for place, crash in crashes.items():
        print(f"    {place}, {crash}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", help="by default, all of them")
    parser.add_argument("--minutes", type=float, default=3)
    parser.add_argument("--seed", type=int, default=1000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in READERS:
            if chosen.__name__ in given.readers or not given.readers:
                fuzz(chosen, given.minutes, given.seed, Path(scratch))
