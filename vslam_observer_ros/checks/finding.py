"""A fault, in the user's terms."""

import json
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Finding:
    """What was seen, and the parameters that mend it where some can."""

    name: str
    seen: str
    mend: dict[str, Any] = field(default_factory=dict)

    def lines(self) -> list[str]:
        """The mending parameters as lines of a parameter file."""
        return [f"{name}: {json.dumps(value)}" for name, value in self.mend.items()]

    def __str__(self) -> str:
        return f"{self.name}: {self.seen}" + (
            f" Set {'; '.join(self.lines())}" if self.mend else ""
        )
