"""Checks that an install with the extra `pretrained` takes wheels alone, on each system we declare.

pip's --platform leaves the markers as on this machine, so ours are evaluated here. A plain install
takes the newest release, even from source, so what pip falls back to must be the newest one too.
"""

import functools
import json
import re
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

PIP = sys.executable, "-m", "pip"
ARM_LINUX = [f"manylinux_2_{minor}_aarch64" for minor in range(17, 29)] + ["manylinux2014_aarch64"]
# The markers sys_platform, platform_machine and platform_version, and the wheels' tags.
SYSTEMS = {
    "Windows": ("win32", "AMD64", "10.0.19045", ["win_amd64"]),
    "macOS 13, Intel": ("darwin", "x86_64", "Darwin Kernel Version 22.6.0", ["macosx_13_0_x86_64"]),
    "macOS 13, Arm": ("darwin", "arm64", "Darwin Kernel Version 22.6.0", ["macosx_13_0_arm64"]),
    "macOS 14, Arm": ("darwin", "arm64", "Darwin Kernel Version 23.6.0", ["macosx_14_0_arm64"]),
    "Linux, Arm": ("linux", "aarch64", "#1 SMP", ARM_LINUX),
}


@functools.cache
def releases(name, python):
    command = [*PIP, "index", "versions", name, "--python-version", python]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return re.search("Available versions: (.*)", listed)[1].split(", ")


def faults(dependencies, system, python):
    *markers, tags = SYSTEMS[system]
    names = "sys_platform", "platform_machine", "platform_version"
    environment = dict(zip(names, markers, strict=True))
    wanted = [each for each in dependencies if not each.marker or each.marker.evaluate(environment)]
    with tempfile.TemporaryDirectory() as target:
        command = [*PIP, "install", "--quiet", "--dry-run", "--report", "-", "--target", target]
        command += ["--only-binary", ":all:", "--python-version", python]
        command += [f"--platform={tag}" for tag in tags]
        command += [f"{each.name}{each.specifier}" for each in wanted]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return [line for line in done.stderr.splitlines() if line.startswith("ERROR")]
    chosen = [each["metadata"] for each in json.loads(done.stdout)["install"]]
    wanted += [Requirement(line) for each in chosen for line in each.get("requires_dist", ())]
    environment |= {"python_version": python, "python_full_version": f"{python}.9", "extra": ""}
    found = []
    for each in chosen:
        allowed = releases(each["name"], python)
        for limit in wanted:
            is_own = canonicalize_name(limit.name) == canonicalize_name(each["name"])
            if is_own and (not limit.marker or limit.marker.evaluate(environment)):
                allowed = list(limit.specifier.filter(allowed))
        if Version(newest := allowed[0]) > Version(each["version"]):
            found.append(f"{each['name']} {newest} has no wheel, unlike {each['version']}")
    return found


def main():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    lines = project["dependencies"] + project["optional-dependencies"]["pretrained"]
    dependencies = list(map(Requirement, lines))
    targets = list(product(SYSTEMS, re.findall(r"Python :: (3\.\d+)", text)))
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(lambda target: faults(dependencies, *target), targets))
    for (system, python), found in zip(targets, results, strict=True):
        print(f"{system}, Python {python}: {'; '.join(found) or 'wheels alone'}")
    sys.exit(any(results))


if __name__ == "__main__":
    main()
