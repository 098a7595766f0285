"""From the command line to the settings and the topics with which a bag is read."""

import argparse
import shlex
import sys
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from risam_ros.formats.bags.reader import TF_ODOMETRY, Bag
from risam_ros.formats.parameters import parse_parameters, read_parameters
from risam_ros.frontend.settings import split_parameters
from risam_ros.mapping import Settings
from risam_ros.mapping.intake.adapters import ADAPTERS
from risam_ros.mapping.model.inputs import clean

from .options import chosen_topics, warn

_ONLY_LIVE = ("budget_ms", "publish_tf", "tf_lead", "publish_period", "journal", "save_directory", "odometry.reliable")
_WITHOUT_LOOPS = {"odom", TF_ODOMETRY, "initialpose", "fix", "tf"}
_TOPICS_SHOWN = 8
_SAID_AS = {"cloud": "scan"}


def given_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """The files, then `-p`, then what follows `--ros-args`. The last value of a parameter stands."""
    parameters: dict[str, Any] = {}
    for source in (*(args.params_file or ()), *(args.param or ()), *args.ros.parameters):
        if isinstance(source, Path):
            parameters |= read_parameters(source)
        else:
            parameters |= (one := parse_parameters([source]))
            # A file may be the node's own, but this was typed for this command.
            if one.keys() <= set(_ONLY_LIVE):
                warn([f"-p {source} has no effect here: it concerns only a running node"])
    return parameters


def topics_and_settings(args: argparse.Namespace, bag: Bag) -> tuple[dict[str, str], Settings]:
    parameters = given_parameters(args)
    # One parameter file may serve with scans and without.
    settings = Settings.from_parameters(split_parameters(parameters)[1])
    adapters = {role: topic for role in ADAPTERS if (topic := getattr(settings, f"adapters_{role}_topic"))}
    wanted = adapters | args.ros.remappings
    topics = bag.find_topics(chosen_topics(args), wanted, settings)
    say_topics("reading", bag, topics)
    warn(
        f"{name}:={topic} has no effect: the bag is not read with that topic as {name}"
        for name, topic in wanted.items()
        if name != topic and clean(topic) not in map(clean, topics)
    )
    if ADAPTERS.keys() & topics.values() and "keyframe.from_odom" not in parameters:
        settings = replace(settings, keyframe_from_odom=False)
    if set(topics.values()) <= _WITHOUT_LOOPS and not settings.tags_frames:
        commands = (shlex.join(["risam", *args.argv, "--scan", topic, *args.ros_args]) for topic in bag.scan_topics())
        cure = "".join(f"; to find loops in its scans, run: {command}" for command in islice(commands, 1))
        if "fix" not in topics.values():
            warn([f"no topic with loops is in use, so the map is the odometry as it is{cure}"])
        elif cure:
            warn([f"no topic with loops is in use, so only the fixes correct the odometry{cure}"])
    return topics, settings


def say_topics(verb: str, bag: Bag, topics: dict[str, str]) -> None:
    link = f" ({bag.odometry_link})"
    uses = (f"{topic} as {_SAID_AS.get(role, role)}{link * (role == TF_ODOMETRY)}" for topic, role in topics.items())
    print(verb, ", ".join(uses), file=sys.stderr)
    if unread := bag.unread(topics):
        names = ", ".join(sorted(unread)[:_TOPICS_SHOWN]) + (", ..." if len(unread) > _TOPICS_SHOWN else "")
        print(f"not {verb} {unread.total():,} messages on other topics: {names}", file=sys.stderr)
