"""What an adapter for a filter framework is written with. docs/adapters.md has an example."""

from ._link import Call, Link, Steps
from ._shield import protect
from ._step import Step
from ._track import Track

__all__ = ["Call", "Link", "Step", "Steps", "Track", "protect"]
