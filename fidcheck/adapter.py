"""What an adapter for a filter framework is written with. docs/adapters.md has an example."""

from ._monitoring.step import Step
from ._monitoring.track import Track
from ._probing.isolation import protect
from ._watching.link import Call, Link, Steps

__all__ = ["Call", "Link", "Step", "Steps", "Track", "protect"]
