"""lipray inside other tools: the modules `optuna`, `tune`, `scipy` and `ray`. Each imports its tool; this does not."""
