"""Quantises a language model: AWQ, a joint search of its exponents, and GPTQ. `lipray quantize` runs it."""
