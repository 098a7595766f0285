"""Room in Fast DDS's shared memory for a long path.

All that a process publishes passes through one segment, by default of 512 kB. A path of 7,000 poses fills that, and
pushes out whatever a reader has not fetched yet: /tf and corrected odometry then wait seconds for a retransmission.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

_SEGMENT_BYTES, _QUEUED_DATAGRAMS = 4 << 20, 4096
_PROFILE = f"""<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>roomy</transport_id>
      <type>SHM</type>
      <segment_size>{_SEGMENT_BYTES}</segment_size>
      <port_queue_capacity>{_QUEUED_DATAGRAMS}</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="risam" is_default_profile="true">
    <rtps><userTransports><transport_id>roomy</transport_id></userTransports></rtps>
  </participant>
</profiles>
"""
_VARIABLE, _OLD_VARIABLE = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"
_LAST_OLD_RCLPY = 7
"""Jazzy's."""


@contextmanager
def roomy_shared_memory() -> Iterator[None]:
    """Create the first node within this. It does nothing if the user has set Fast DDS up, or uses another DDS."""
    is_set_up = any(map(os.environ.get, (_VARIABLE, _OLD_VARIABLE, "FASTDDS_BUILTIN_TRANSPORTS")))
    if is_set_up or any(Path().glob("DEFAULT_FAST*_PROFILES.xml")):
        yield
        return
    variable = _VARIABLE
    with suppress(metadata.PackageNotFoundError):
        variable = _OLD_VARIABLE if int(metadata.version("rclpy").partition(".")[0]) <= _LAST_OLD_RCLPY else _VARIABLE
    with tempfile.NamedTemporaryFile("w", suffix=".xml") as file:
        file.write(_PROFILE)
        file.flush()
        os.environ[variable] = file.name
        try:
            yield
        finally:
            del os.environ[variable]
