"""Quantises a language model to a size or a width, with AWQ's scales, GPTQ and tuning. `lipray quantize` runs it."""
