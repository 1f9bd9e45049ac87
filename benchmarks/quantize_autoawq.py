"""Checks lipray's AWQ against the autoawq package, on the first blocks of SmolLM2-135M and the same text.

    pip install --no-deps --target out/autoawq autoawq==0.2.9
    PYTHONPATH=out/autoawq python benchmarks/quantize_autoawq.py

It exits with 1 if they disagree.
"""

import sys
import tempfile
from pathlib import Path
from pydoc_data.topics import topics

import torch
from awq.models.llama import LlamaAWQForCausalLM
from awq.quantize.quantizer import AwqQuantizer
from awq.utils.packing_utils import dequantize_gemm
from quantize_shapes import tiny_models
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from lipray_awq import stages
from lipray_awq.network import Checkpoint
from lipray_awq.rounding import Quantizer, Rounded

MODEL, BLOCKS, QUANTIZER = "HuggingFaceTB/SmolLM2-135M", 3, Quantizer(bits=4, group_size=64)


class Peer(AwqQuantizer):
    """autoawq's own search, which also notes the scales that it picks, and whether ours clips alike."""

    picked: list
    same_limits: list

    def _compute_best_scale(self, x, w_mean, x_mean, module, *rest):
        # On a CPU its backup of the weights is the weights themselves, and the grid would corrupt them.
        backup = {name: tensor.clone() for name, tensor in module.state_dict().items()}
        module.state_dict = lambda: backup
        self.picked.append(super()._compute_best_scale(x, w_mean, x_mean, module, *rest))
        del module.state_dict
        return self.picked[-1]

    def _compute_best_clip(self, weights, inputs):
        limits, rows = super()._compute_best_clip(weights, inputs), inputs.flatten(0, 1)
        ours = QUANTIZER.clip_limits(weights, QUANTIZER.diagonal_blocks(rows.T @ rows))
        self.same_limits.append((ours == limits).flatten())
        return limits


def main(folder: Path) -> bool:
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32, num_hidden_layers=BLOCKS, use_cache=False)
    model.save_pretrained(folder / "model")
    checkpoint = Checkpoint(str(folder / "model"), "float32")
    # On more tokens than this, autoawq clips by a sample of them.
    tokens = torch.tensor(tokenizer(topics["objects"])["input_ids"][:512]).view(4, 128)

    profiles, exponents = tiny_models.calibrate(checkpoint, tokens, QUANTIZER)
    blocks = tiny_models.rounded(checkpoint, tokens, stages.Recipe("nearest", exponents), profiles, QUANTIZER)
    tiny_models.write(checkpoint, blocks, QUANTIZER, folder / "packed", autoawq=True)
    packed = load_file(folder / "packed" / "model.safetensors")

    wrapper = LlamaAWQForCausalLM(model, "llama", False, model.config, None, None)
    peer = Peer(
        wrapper, model, tokenizer, 4, 64, True, "gemm", tokens.tolist(), "train", "text",
        duo_scaling=True, export_compatible=True, max_calib_seq_len=128,
    )  # fmt: skip
    peer.picked, peer.same_limits = [], []
    with torch.no_grad():
        peer.quantize()

    scales = [profiles[name].scales(exponent) for name, exponent in exponents.items()]
    same_scales = [torch.allclose(ours, theirs, rtol=1e-3) for ours, theirs in zip(scales, peer.picked, strict=True)]
    identical, same_weights, unpacked = [], [], []
    for index, tensors in enumerate(blocks):
        for name, ours in tensors.items():
            if isinstance(ours, Rounded):
                weights = model.model.layers[index].get_parameter(name).data
                theirs = peer.pseudo_quantize_tensor(weights)[0]
                identical.append(torch.equal(QUANTIZER.nearest(weights).dense(), theirs))
                same_weights.append(torch.isclose(ours.dense(), theirs, rtol=1e-3, atol=0).flatten())
                parts = (packed[f"model.layers.{index}.{name[:-6]}{part}"] for part in ("qweight", "qzeros", "scales"))
                unpacked.append(torch.allclose(dequantize_gemm(*parts, 4, 64).T.float(), ours.dense(), 2e-3, 1e-6))
    clipped, share = (float(torch.cat(same).double().mean()) for same in (peer.same_limits, same_weights))
    print(f"The quantiser is bit-identical on {sum(identical)} of {len(identical)} matrices.")
    print(f"The grid picks the same scales for {sum(same_scales)} of {len(same_scales)} groups.")
    print(f"Clipping picks the same limit for {clipped:.3%} of the rows' groups.")
    # A group that is clipped at both ends has them exactly half way between two levels, so the last bit decides.
    print(f"After scaling, clipping and rounding, {share:.3%} of the weights are the same.")
    print(f"autoawq unpacks {sum(unpacked)} of {len(unpacked)} matrices of our AutoAWQ checkpoint to our weights.")
    return all(identical + same_scales + unpacked) and clipped > 0.999 and share > 0.98


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
