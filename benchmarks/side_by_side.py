"""Training steps, the strong classical chain and single samples on one thread, in two versions that take turns.

python -m benchmarks.side_by_side OTHER_CHECKOUT              that checkout against this one, both in fp32
python -m benchmarks.side_by_side OTHER_CHECKOUT --latency    the same for one sample, with the link and the scoring
python -m benchmarks.side_by_side --bf16                      fp32 against bf16, for networks of growing size

Each version runs with the environment of its own workers.
Times are processor time. Taking turns makes both versions meet the same load, so trust the ratio more than the times.
"""

import argparse
import os
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

NETWORKS: dict[str, dict[str, Any]] = {
    "A step of `equivariant`": {"name": "equivariant"},
    "A step of the aligned paper network": {"name": "paper", "width": 0.25, "c1": 32, "c2": 32, "align": True},
    "A step of `paper` at width 0.25": {"name": "paper", "width": 0.25},
    "A step of `paper` at width 0.5": {"name": "paper", "width": 0.5},
}
CHAIN = "The strong chain, calibrated and scored on 512 samples"
LATENCIES = {f"One sample through `{name}`": name for name in ("structured", "paper")}
BATCH = 256
CHAIN_SAMPLES = 512
ROUNDS = {CHAIN: 4, **dict.fromkeys(LATENCIES, 60), **dict(zip(NETWORKS, (160, 160, 8, 4), strict=True))}


@cache
def action(case: str, precision: str) -> Callable[[], object]:
    """Return the work of a case, with the `hbf` that is first on the path."""
    import torch

    import hbf
    from hbf.link import scoring
    from hbf.settings.training import Training
    from hbf.training.trainer import Trainer

    torch.set_num_threads(1)
    system = hbf.System(feedback_bits=32)
    channels = hbf.make_channels(system, CHAIN_SAMPLES)
    if case == CHAIN:
        chain = hbf.make_baseline(system, csi="delay-angle", pilots="designed", feedback="relative", precoder="ascent")
        return lambda: (chain.calibrate(channels[:]), hbf.score(chain, channels[:]))
    if case in LATENCIES:
        network = hbf.make_network(system, name=LATENCIES[case])
        score = getattr(scoring, "score_only", hbf.score)  # a checkout without the proof of the link has only `score`
        return lambda: score(network, channels[:1])
    recipe = Training(recipe="fast", epochs=1000, precision=precision, interference_ramp=0)
    trainer = Trainer(hbf.make_network(system, **NETWORKS[case]), recipe, 1)
    return lambda: trainer.train_epoch([channels[:BATCH]])


def serve(precision: str) -> None:
    """Answer each case that is named on the input with its seconds."""
    if hasattr(os, "sched_setaffinity"):  # both versions on one core, since a virtual machine's cores differ in speed
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    for line in sys.stdin:
        work = action(line.strip(), precision)
        start = time.process_time()
        work()
        print(time.process_time() - start, flush=True)


def worker_environment(checkout: Path) -> dict[str, str]:
    """Return the variables that a checkout gives the workers of its studies, among them those of the allocator."""
    return runpy.run_path(str(checkout / "pipeline/common/defaults.py"))["DEFAULTS"]


def compare(versions: dict[str, tuple[Path, str]], cases: list[str]) -> None:
    """Print a table for two versions, each a checkout and a precision."""
    # A server runs this file by its path, with the other checkout's packages. So it imports no other benchmark.
    servers = [
        subprocess.Popen(
            [sys.executable, "-P", __file__, "--serve", precision],
            env=os.environ | worker_environment(checkout) | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout, precision in versions.values()
    ]

    def seconds(server: subprocess.Popen[str], case: str) -> float:
        assert server.stdout is not None
        print(case, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    print("| ms |", " | ".join(versions), "| Times as fast, with quartiles |\n|---|---|---|---|")
    for case in cases:
        _, *rounds = ([seconds(server, case) for server in servers] for _ in range(1 + ROUNDS[case]))
        medians = (f"{1e3 * statistics.median(times):,.1f}" for times in zip(*rounds, strict=True))
        low, ratio, high = statistics.quantiles(first / second for first, second in rounds)
        print(f"| {case} |", " | ".join(medians), f"| {ratio:.2f} ({low:.2f} to {high:.2f}) |", flush=True)
    for server in servers:
        server.communicate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("other", type=Path, nargs="?")
    choice.add_argument("--bf16", action="store_true")
    choice.add_argument("--serve", help=argparse.SUPPRESS)
    parser.add_argument("--latency", action="store_true")
    args = parser.parse_args()
    here = Path(__file__).resolve().parents[1]
    if args.serve:
        serve(args.serve)
    elif args.bf16:
        compare({precision: (here, precision) for precision in ("fp32", "bf16")}, list(NETWORKS))
    elif not (args.other / "hbf").is_dir():
        parser.error(f"{args.other} is not a checkout of hbf-studies")
    else:
        cases = list(LATENCIES) if args.latency else [*list(NETWORKS)[:2], CHAIN]
        compare({args.other.name: (args.other.resolve(), "fp32"), "This": (here, "fp32")}, cases)


if __name__ == "__main__":
    main()
