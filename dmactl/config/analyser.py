"""The `[analyser]` section."""

from dmactl.config.base import Section


class AnalyserSettings(Section):
    """The network analyser that measures the antenna."""
