"""LLM quantisation."""
