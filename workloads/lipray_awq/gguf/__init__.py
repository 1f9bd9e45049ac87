"""GGUF, the file that llama.cpp loads: its block types, the rounding onto them, and what it says of a model."""
