"""The GPU memory that `lipray quantize --size` takes on large models, counted on a mock of a GPU."""

import tempfile
from pathlib import Path

from quantize_shapes import NARROWER, job_memory

from results import Table, arguments, publish

BLOCKS = (("Llama-3-8B", 4), ("Llama-3-8B", 32), ("Llama-3-70B", 1))


def main() -> None:
    given = arguments(__doc__).parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for k, (shape, blocks) in enumerate([("Llama-3-8B", 1)] if given.tiny else BLOCKS):
            narrower = 4 * NARROWER if given.tiny else NARROWER
            sizes = job_memory(Path(folder, str(k)), shape, blocks, narrower, bytes_per_weight=0.8, eval_tokens=32_768)
            rows.append([shape, blocks, *(f"{size:.1f}" for size in sizes)])
    method = (
        "The most that tensors hold on the device in a job with `--size` and the default tokens, on random weights. "
        "It is counted on a mock of a GPU, at a sixteenth of every width and of the tokens, and scaled up."
    )
    losses = "This is no real GPU: the mock leaves out CUDA's context, workspaces and fragmentation."
    columns = ["shape", "blocks", "GB", "GB that the job announces"]
    publish(given, [Table("The quantiser's memory", method, columns, rows, losses)])


if __name__ == "__main__":
    main()
