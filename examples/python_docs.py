"""Prints the language reference that comes with Python, as text to calibrate or measure a language model on."""

import sys
from pydoc_data.topics import topics

# Some topics repeat parts of others, and text that is held out must not have been seen.
paragraphs = dict.fromkeys(paragraph for topic in topics.values() for paragraph in topic.split("\n\n"))
sys.stdout.buffer.write("\n\n".join(paragraphs).encode())
