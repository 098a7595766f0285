"""`risam demo`: a real node, a graph with false loops played into it over DDS, and a picture of what came back."""

import argparse
import os
import signal
from pathlib import Path

import gtsam
import numpy as np

from risam_ros.evaluation.false_loops import add_false_loops
from risam_ros.evaluation.metrics import ate, positions, precision_recall
from risam_ros.evaluation.optimum import optimum, plain_optimum
from risam_ros.evaluation.worlds import World, town_world
from risam_ros.formats import PoseGraph, read_graph, write_g2o
from risam_ros.formats.output.map_directory import write_together
from risam_ros.mapping.model.geometry import to_pose2
from risam_ros.solver.variables import pack, unpack

from .demo_processes import NODE, PLAYER, DemoError, isolate_dds, running
from .options import whole_number

FALSE_SHARE = 0.3
_PARAMETERS = (
    "planar:=true",
    "keyframe.distance:=0.0",
    "keyframe.angle:=0.0",
    "odometry.covariance:=step",
    "odometry.reliable:=true",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        default=Path("risam-demo"),
        help="where to write demo.png, the graph as town.g2o, and node.log (default: risam-demo)",
    )
    parser.add_argument("--seed", type=whole_number(0), default=0, help="another town and other false loops")
    meaning = "map a simulated building from its laser scans instead, with no node; writes walls.png and building/"
    parser.add_argument("--scans", action="store_true", help=meaning)


def run(args: argparse.Namespace) -> int:
    if args.scans:
        from .demo_scans import map_a_building

        map_a_building(args.output, args.seed)
        return 0
    # So that the node is ended too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    world = add_false_loops(town_world(poses=900, seed=args.seed), FALSE_SHARE, seed=args.seed)
    poses, accepted = _through_the_node(world.graph, args.output)

    loops = world.graph.loops()
    true = np.array([loop not in world.false_loops for loop in loops])
    precision, recall = precision_recall(accepted, true)
    print(f"the node rejected {np.sum(~accepted & ~true)} of {np.sum(~true)} false loops", end=" ")
    print(f"and accepted {np.sum(accepted & true)} of {np.sum(true)} true ones")
    print(f"precision {precision:.3f}, recall {recall:.3f}")
    _compare(world, poses, accepted, args.output)
    return 0


def _through_the_node(graph: PoseGraph, directory: Path) -> tuple[list[gtsam.Pose2], np.ndarray]:
    """The path that the node published, and whether it accepted each loop."""
    isolate_dds()
    from risam_ros.ros.player.context import command_node
    from risam_ros.ros.player.listener import ResultListener

    file, log_file = write_together(
        directory, {"town.g2o": lambda p: write_g2o(p, graph.edges), "node.log": Path.touch}
    )
    loops = len(graph.loops())
    print(f"A simulated drive through a town: {len(graph.keys())} poses and {loops} loops, {FALSE_SHARE:.0%} false.")
    print(f"Starting risam_node and risam play on loopback, DDS domain {os.environ['ROS_DOMAIN_ID']}.", flush=True)
    ros_args = ["--ros-args", "-r", f"__ns:=/demo_{os.getpid()}", "--disable-external-lib-logs"]
    parameters = [word for parameter in _PARAMETERS for word in ("-p", parameter)]
    with (
        log_file.open("a") as log,
        running([*NODE, *ros_args, *parameters], log) as node,
        running([*PLAYER, str(file.absolute()), "--rate", "2", *ros_args]) as player,
        command_node("listener", ros_args) as own_node,
    ):

        def check() -> None:
            if node.poll() is not None:
                raise DemoError(f"the node ended early; it said:\n{log_file.read_text()[-2000:]}")
            if player.poll():
                raise DemoError(f"the player failed; the node's log is {log_file}")

        listener = ResultListener(own_node, check)
        path = listener.final_path(loops, lambda: player.poll() == 0)
    # The node numbers loops as they arrive, which is in the order that the player read them.
    by_line = {loop.line: listener.accepted[number] for number, loop in enumerate(read_graph(file).loops())}
    return [to_pose2(pose) for pose in path], np.array([by_line[line] for line in sorted(by_line)])


def _compare(world: World, poses: list[gtsam.Pose2], accepted: np.ndarray, directory: Path) -> None:
    from risam_ros.offline.picture import Panel, draw_panels

    graph, truth = world.graph, positions(pack(dict(world.poses)))
    if len(poses) != len(truth):
        raise DemoError(f"the node's path has {len(poses)} of the {len(truth)} poses; see {directory / 'node.log'}")
    maps = {
        "Odometry alone": graph.dead_reckoning(),
        "A plain optimiser": unpack(plain_optimum(graph)),
        "risam_ros": dict(zip(graph.keys(), poses, strict=True)),
        "The true loops alone": unpack(optimum(world.true_graph)),
    }
    errors = {name: ate(positions(pack(estimate)), truth) for name, estimate in maps.items()}
    print("trajectory error against the true drive (RMS, after alignment):")
    for name, error in errors.items():
        print(f"  {name:22}{error:7.3f} m")

    titles = [f"{name}: error {error:.2f} m" for name, error in errors.items()]
    odometry, plain, ours, _ = maps.values()
    ends = [(loop.key_from, loop.key_to) for loop in graph.loops()]
    kept, rejected = ([pair for pair, ok in zip(ends, accepted, strict=True) if ok == want] for want in (True, False))
    panels = [Panel(titles[0], odometry), Panel(titles[1], plain), Panel(titles[2], ours, kept, rejected)]
    (picture,) = write_together(directory, {"demo.png": lambda path: draw_panels(path, panels)})
    print(f"picture: {picture.absolute()}")
