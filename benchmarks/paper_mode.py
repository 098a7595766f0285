"""How large a map the paper's algorithm keeps up with: the solver's CPU time as a patrol of one hall goes on.

The robot is `Patroller`, which makes about two keyframes a second and a loop every 5 s. The solver keeps up while its
share of a core is under 100%.
"""

import argparse
import time

from robots import Patroller

from risam_ros.mapping import Loop, Mapper, Settings
from risam_ros.mapping.model.settings import ALGORITHMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", choices=ALGORITHMS, default="paper")
    parser.add_argument("--minutes", type=int, default=30, help="of the whole patrol")
    parser.add_argument("--every", type=int, default=5, help="minutes for each row")
    args = parser.parse_args()
    robot, mapper = Patroller(), Mapper(Settings(algorithm=args.algorithm))
    print("| Minutes | Keyframes | Loops | Share of a core | CPU for a loop, ms |\n" + "| --- " * 5 + "|")
    for minutes in range(args.every, args.minutes + 1, args.every):
        all_s, loops_s = 0.0, []
        for item in robot.patrol(60 * args.every, rate_hz=2):
            began = time.process_time()
            mapper.add(item)
            all_s += (took_s := time.process_time() - began)
            loops_s += [took_s] if isinstance(item, Loop) else []
        snapshot = mapper.snapshot(compact=True)
        sizes = f"{minutes} | {len(snapshot.keyframes):,} | {len(snapshot.loops):,}"
        loop_ms = 1e3 * sum(loops_s) / max(len(loops_s), 1)
        print(f"| {sizes} | {all_s / 60 / args.every:.1%} | {loop_ms:.0f} |", flush=True)


if __name__ == "__main__":
    main()
