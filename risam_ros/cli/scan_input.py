"""`risam solve BAG --scan TOPIC`: a map from scans, or with `--localise` a path in a saved one."""

import argparse
from collections.abc import Iterable
from itertools import chain

from risam_ros.formats import FileError
from risam_ros.formats.bags.reader import Bag
from risam_ros.formats.bags.topics import NO_TOPIC
from risam_ros.formats.scans.store import read_saved_scans
from risam_ros.frontend.settings import split_parameters
from risam_ros.mapping import Fault, Notice, Settings, Snapshot
from risam_ros.offline.scans import Notify, Walls, localise_scans, map_scans

from .bag_input import given_parameters, say_topics
from .options import UsageError, chosen_topics, progress_bar

_GRAPH_ROLES = ("edge", "kimera", "rtabmap")


def solve_scans(
    args: argparse.Namespace, bag: Bag, notify: Notify, overrides: Iterable[tuple[int, bool]]
) -> tuple[Snapshot, Walls, Settings]:
    given = given_parameters(args) | ({"algorithm": args.algorithm} if args.algorithm else {})
    scan_settings, parameters = split_parameters(given | ({"localise": str(args.localise)} if args.localise else {}))
    chosen = chosen_topics(args)
    if graphs := [role for role in _GRAPH_ROLES if chosen.get(role, NO_TOPIC) != NO_TOPIC]:
        raise UsageError(f"--scan makes its own keyframes, so it cannot be used with --{graphs[0]}")
    saved = read_saved_scans(scan_settings.saved_map) if scan_settings.localise else None
    if saved and args.output.resolve() == scan_settings.saved_map.resolve():
        raise FileError.at(args.output, "the output would change the saved map: name another directory with -o")
    unused = dict.fromkeys((*_GRAPH_ROLES, *(("loop_closure", "fix") if saved else ())), NO_TOPIC)
    settings = Settings.from_parameters(parameters)
    topics = bag.find_topics(unused | chosen | {"cloud": args.scan}, args.ros.remappings, settings, True)
    say_topics("reading", bag, topics)
    # A recorder often hears of the mount only after the first scans.
    static = {topic: role for topic, role in topics.items() if topic.endswith("tf_static")}
    rest = {topic: role for topic, role in topics.items() if topic not in static}
    messages = chain(bag.messages(static), bag.messages(rest))
    with progress_bar("localising" if saved else "solving", bag.count(topics), "messages", messages) as bar:
        if saved is None:
            if (mapped := map_scans(bar, scan_settings, parameters, notify, overrides)) is None:
                raise FileError.at(args.file, f"no scan on {args.scan} could be used, so there is no map")
            return *mapped, settings
        snapshot, walls, count = localise_scans(bar, saved, scan_settings, parameters, notify)
    if not (found := len(snapshot.odometry.rows) if snapshot.odometry else 0):
        cure = "is it a map of this place? A pose on /initialpose helps where places look alike"
        raise FileError.at(args.file, f"none of its {count:,} scans was found in {scan_settings.localise}; {cure}")
    if found < count:
        text = f"the robot was lost at {count - found:,} of {count:,} scans, which have no pose"
        notify(Notice(Fault.LOST, text, "count", expected=found > count / 2))
    return snapshot, walls, settings
