"""Adapters that turn a framework's calls into steps for fidcheck. They hold no mathematics."""
