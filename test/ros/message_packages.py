"""Builds Kimera's and RTAB-Map's message packages, which have no wheels, with rosidl's generators and `cc`.

Each becomes one library, which goes by every name that rclpy looks for.
"""

import ctypes
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
from ament_index_python import get_package_prefix
from formats.bags.samples import TYPES
from rosidl_adapter.msg import convert_msg_to_idl

_USED = ("builtin_interfaces", "geometry_msgs", "std_msgs")
_TYPE_SUPPORTS = ("rosidl_typesupport_fastrtps_c", "rosidl_typesupport_introspection_c")


def build(package, folder):
    """Afterwards, `folder` belongs on the paths of Python and of the loader."""
    prefix, work = Path(get_package_prefix("rosidl_generator_c")), folder / "work"
    _generate(package, _interfaces(package, work), prefix, work / package)
    sources = [*work.rglob("*.c"), *work.rglob("*.cpp")]
    includes = [work, *(prefix / "include").iterdir(), prefix / "include", np.get_include()]
    flags = [f"-I{path}" for path in (*includes, sysconfig.get_path("include"))] + ["-fPIC", "-w"]
    for source in sources:
        subprocess.run(["cc", "-c", source, "-o", f"{source}.o", *flags], check=True)

    libraries = [f"{used}__{part}" for used in _USED for part in ("rosidl_generator_c", "rosidl_generator_py")]
    libraries += [f"{used}{support}" for used in ("", *(f"{used}__" for used in _USED)) for support in _TYPE_SUPPORTS]
    libraries += ["rosidl_typesupport_c", "rosidl_runtime_c", "fastcdr"]
    (work / package).replace(folder / package)
    (folder / package / "__init__.py").touch()
    module = folder / package / f"{package}_s__rosidl_typesupport_c.so"
    _link(module, *(folder / package).rglob("*.o"), f"-L{prefix}/lib", *(f"-l{name}" for name in libraries))
    for support in _TYPE_SUPPORTS:
        # This process's loader has read its path already, but it knows a library that is loaded by its soname.
        alias = folder / f"lib{package}__{support}.so"
        _link(alias, "-Wl,--no-as-needed", module, f"-Wl,-soname,{alias.name}")
        ctypes.CDLL(str(alias))


def _link(library, *arguments):
    subprocess.run(["c++", "-shared", *arguments, "-o", library], check=True)


def _interfaces(package, work):
    """From the definitions with which bags are read."""
    (work / "msg").mkdir(parents=True, exist_ok=True)
    for kind in (kind for kind in TYPES.types if kind.startswith(f"{package}/")):
        message = Path("msg", f"{kind.rpartition('/')[2]}.msg")
        (work / message).write_text(TYPES.generate_msgdef(kind, ros_version=2)[0].split("===")[0])
        convert_msg_to_idl(work, package, message, work / "msg")
        yield f"{work}:{message.with_suffix('.idl')}"


def _generate(package, interfaces, prefix, output):
    from rosidl_generator_c.cli import GenerateC
    from rosidl_generator_py.cli import GeneratePython
    from rosidl_typesupport_c.cli import GenerateCTypesupport
    from rosidl_typesupport_fastrtps_c.cli import GenerateFastRTPSCTypesupport
    from rosidl_typesupport_introspection_c.cli import GenerateIntrospectionCTypesupport

    interfaces = list(interfaces)
    for generator in (
        GenerateC("c"),
        GeneratePython("py", typesupport_implementations=["rosidl_typesupport_c"]),
        GenerateCTypesupport("c", typesupport_implementations=list(_TYPE_SUPPORTS)),
        GenerateFastRTPSCTypesupport("fastrtps_c"),
        GenerateIntrospectionCTypesupport("introspection_c"),
    ):
        generator.generate(package, interfaces, [prefix / "share"], output)
