"""Writes docs/parameters.md: ``python -m vslam_observer_ros.parameters.reference``."""

import json
from dataclasses import fields

from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import DEFAULTS, RULES, allowed

_INTRODUCTION = """\
# Parameters

One file serves every node, the launch files (`params:=FILE`) and `run --params FILE`. Parameters
are read at start-up. An unknown name or a bad value stops the start, with the nearest right name.

```yaml
/**:
  ros__parameters:
    camera.mount: [0.1, 0.0, -0.05, 0.0, 60.0, 0.0]
    tracker.features: 200
```

The launch files and the commands also take the file without its first two lines, and read a
relative file name in it from the file's own folder. The presets in `config/` are such files.
This page is generated from the definitions; see [development.md](development.md).
"""


def page() -> str:
    """The reference page."""
    lines = [_INTRODUCTION]
    for group in fields(Parameters):
        lines += [f"## {group.name}", "", f"{getattr(Parameters(), group.name).__doc__}", ""]
        lines += ["| Name | Default | Unit | Values | Meaning |", "| --- | --- | --- | --- | --- |"]
        for name, rule in RULES.items():
            if name.startswith(f"{group.name}."):
                cells = (
                    f"`{name}`",
                    f"`{json.dumps(DEFAULTS[name])}`",
                    rule.unit,
                    allowed(name),
                    rule.description,
                )
                lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
