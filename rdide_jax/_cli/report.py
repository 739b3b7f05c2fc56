"""Tables, and the machine that they were measured on."""

import platform
import re
import sys
from importlib import metadata
from pathlib import Path

import jax

import rdide_jax
from rdide_jax._batch.threads import core_count
from rdide_jax._study.tables import markdown

table = markdown
PACKAGE_FOLDER = Path(rdide_jax.__file__).parent


def device_name() -> str:
    """Of the first device. JAX calls every processor "cpu", so Linux is asked for its model."""
    device, listing = jax.devices()[0], Path("/proc/cpuinfo")
    text = listing.read_text() if device.platform == "cpu" and listing.exists() else ""
    model = re.search(r"^model name\s*: (.+)", text, re.MULTILINE)
    return model[1] if model else device.device_kind


def machine(*packages: str) -> dict[str, str]:
    description = {
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "processor": f"{core_count()} cores, {platform.machine()}",
        "python": platform.python_version(),
        "rdide_jax": rdide_jax.__version__,
    }
    for package in ("jax", *packages):
        try:
            description[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            description[package] = "missing"
    return description


def in_one_line(description: dict[str, str]) -> str:
    return "; ".join(f"{name}: {value}" for name, value in description.items())


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
