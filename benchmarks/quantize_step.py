"""The CPU time of a step of the scale search on SmolLM2-135M, beside a naive step at the same point."""

import time
from pydoc_data.topics import topics

import numpy as np
import torch
from quantize_shapes import tiny_models
from transformers import AutoTokenizer

from lipray_awq.network import Checkpoint
from lipray_awq.objective import ScaleLoss
from lipray_awq.rounding import Quantizer

CHECKPOINT, QUANTIZER = Checkpoint("HuggingFaceTB/SmolLM2-135M"), Quantizer(bits=3, group_size=64)


def timed(loss, x):
    started = time.process_time()
    return loss(x), time.process_time() - started


def main() -> None:
    torch.set_num_threads(1)
    ids = AutoTokenizer.from_pretrained(CHECKPOINT.name)(topics["types"][:20_000])["input_ids"]
    tokens = torch.tensor(ids[:2048]).view(16, 128)
    profiles, _ = tiny_models.calibrate(CHECKPOINT, tokens[:1], QUANTIZER)
    loss = ScaleLoss(CHECKPOINT, QUANTIZER, profiles, tokens, "mixed")
    x, cached, naive = np.array(loss.axes.start), [], []
    loss(x)
    # Ten axes, evenly spread over the depth, as in one pass of the sweep.
    for axis in range(4, len(x), 9):
        x[axis] = abs(x[axis] - 0.125)
        value, seconds = timed(loss, x)
        loss.forget()
        same, naive_seconds = timed(loss, x)
        assert value == same
        cached.append(seconds)
        naive.append(naive_seconds)
    print(f"A step takes {np.mean(cached):.2f} s ({min(cached):.2f} to {max(cached):.2f}).")
    print(f"A naive one takes {np.mean(naive):.2f} s, {sum(naive) / sum(cached):.1f} times as long, for the same loss.")


if __name__ == "__main__":
    main()
