site_name: lipray
site_dir: out/site
use_directory_urls: false
hooks: [scripts/reference.py]
theme:
  name: readthedocs
  highlightjs: false  # or each page would fetch it
plugins: [search]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - Tutorials:
      - Training a network: tutorial-training.md
      - Designing a circuit: tutorial-circuit.md
      - Experiments by hand: tutorial-by-hand.md
      - A second campaign: tutorial-campaign.md
  - Describing a problem: [python.md, spaces.md, constraints.md, goals.md, fits.md, candidates.md]
  - Spending less: [time.md, early-stopping.md, related.md]
  - Running it: [command-line.md, programs.md, simulations.md, sheets.md, workers.md, clusters.md, store.md]
  - Reading the answer: [report.md, gap.md, noise.md, predictions.md]
  - With other tools: [sklearn.md, from-optuna.md, integrations.md]
  - Quantising an LLM: [quantize.md, gguf.md]
  - Methods: [methods.md, auto.md, cgp.md, sequool.md, estimate.md]
  - Benchmarks: [benchmarks.md, bench.md]
  - Reference: [reference/python.md, reference/commands.md, reference/methods.md, reference/integrations.md]
  - The project: [architecture.md, contributing.md, changelog.md]
