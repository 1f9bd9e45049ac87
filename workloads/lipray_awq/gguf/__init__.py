"""GGUF, the file that llama.cpp loads: its block types, the rounding onto them, and what it says of a model."""

from lipray_awq.gguf.format import open_format

__all__ = ["open_format"]
