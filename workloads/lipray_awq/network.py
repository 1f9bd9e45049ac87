"""A causal language model, taken apart so that it can be run from any block."""

import inspect
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D
from transformers.utils.logging import disable_progress_bar

from lipray_awq.families import Group, family_of

Call = tuple[tuple[Any, ...], dict[str, Any]]

# Tokens in a batch, and rows in a piece of the logits. A CPU is quickest when they stay in its cache.
_BATCH_TOKENS = {"cuda": 8192, "cpu": 1024}
_LOGIT_ROWS = {"cuda": 8192, "cpu": 128}
# The most logits in a piece: 256 MiB in float32, and under 1 GB with the copies that a loss makes.
MOST_LOGITS = 1 << 26
_SAMPLED_TOKENS = 8192  # in a batch that the model writes, all of whose keys and values are kept
_FIRST_BFLOAT16_GPU = 8  # CUDA's compute capability of Ampere
MERGE_ADVICE = "Merge it into the model, as PEFT's merge_and_unload() does, and save that in a new folder."


class Checkpoint:
    """A model to load: a hub name or a folder, and the type to compute in. It runs on a GPU if it may and can.

    It is no dataclass, whose fields a resumed search would compare: a job may move, or change its workers.
    """

    def __init__(
        self, name: str, dtype: str = "auto", trust_remote_code: bool = False, *, may_use_gpu: bool = True
    ) -> None:
        self.name = name
        self.dtype = dtype
        self.trust_remote_code = trust_remote_code
        self.may_use_gpu = may_use_gpu

    def on_cpu(self) -> "Checkpoint":
        return Checkpoint(self.name, self.dtype, self.trust_remote_code, may_use_gpu=False)

    def load(self) -> Any:
        """The model on the CPU, in the type that it is stored in."""
        disable_progress_bar()
        # Else a hub model that has only .bin weights is sent for conversion, and downloaded a second time.
        os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "1")
        model, found = AutoModelForCausalLM.from_pretrained(
            self.name, dtype="auto", trust_remote_code=self.trust_remote_code, output_loading_info=True
        )
        if missing := sorted(found["missing_keys"]):
            raise ValueError(f"{self.name} is no complete causal language model: it has no weights for {missing[0]}.")
        if adapted := sorted(name for name in found["unexpected_keys"] if "lora_" in name):
            raise ValueError(f"{self.name} has an adapter's weights, such as {adapted[0]}. {MERGE_ADVICE}")
        # Where the files hold a head of its own, transformers uses it, whatever the config says.
        model.config.tie_word_embeddings = model.get_output_embeddings().weight is model.get_input_embeddings().weight
        return model.eval().requires_grad_(False)


def fastest_type(device: torch.device, stored: torch.dtype) -> torch.dtype:
    """Half precision where the hardware has it. Emulated bfloat16 is several times slower than float32."""
    if device.type == "cuda":
        if stored == torch.float16 or torch.cuda.get_device_capability()[0] < _FIRST_BFLOAT16_GPU:
            return torch.float16
        return torch.bfloat16
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if native else torch.float32


def matrix(layer: nn.Module) -> Tensor:
    """A view of a layer's weight with one row for each output."""
    return layer.weight.data.T if isinstance(layer, Conv1D) else layer.weight.data


def first(output: Any) -> Tensor:
    return output[0] if isinstance(output, tuple) else output


def draw_words(chances: Tensor, generator: torch.Generator) -> Tensor:
    """One for each row. `generator` is the CPU's, so that every device draws alike."""
    draws = torch.rand((len(chances), 1), generator=generator).to(chances.device)
    # The last total may fall short of 1.
    return torch.searchsorted(chances.cumsum(-1), draws)[:, 0].clamp(max=chances.shape[1] - 1)


class _Reached(Exception):
    """Ends a forward pass that has got as far as it was needed."""


def input_of(layer: nn.Module, outer: nn.Module, call: Call) -> Tensor:
    """What `layer` is given when `outer` is called. Nothing after it runs."""
    return inputs_of([layer], outer, call)[0]


def inputs_of(layers: list[nn.Module], outer: nn.Module, call: Call) -> list[Tensor]:
    """Likewise for several, up to the last of them."""
    seen = {}

    def note(layer: nn.Module, args: tuple[Any, ...]) -> None:
        seen[layer] = args[0]
        if len(seen) == len(layers):
            raise _Reached

    with ExitStack() as hooks, suppress(_Reached):
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(note))
        outer(*call[0], **call[1])
    return [seen[layer] for layer in layers]


def calls_of(modules: list[nn.Module], outer: nn.Module, call: Call) -> tuple[dict[nn.Module, Call], Any]:
    """The arguments that each module gets when `outer` is called, and the output of `outer`."""
    seen: dict[nn.Module, Call] = {}

    def note(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        seen[module] = args, kwargs

    with ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_pre_hook(note, with_kwargs=True))
        return seen, outer(*call[0], **call[1])


class Network:
    """A loaded model, for sequences of one length. Hidden states are lists of batches.

    Attributes:
        stored_type: the type of the checkpoint's tensors, which the quantised checkpoint keeps.
        head: the output embedding less its mean row. That leaves the probabilities as they are, and brings GPT-2's
            logits from about −100, where bfloat16 steps by 0.5, to about 0.
        tail: the modules between the last block and the head.
        tail_names: the names in the whole model of their weights.
    """

    def __init__(self, checkpoint: Checkpoint, seq_len: int) -> None:
        model = checkpoint.load()
        self.family = family_of(model.config)
        self.stored_type = model.dtype
        self.device = torch.device("cuda" if checkpoint.may_use_gpu and torch.cuda.is_available() else "cpu")
        auto = checkpoint.dtype == "auto"
        self.dtype = fastest_type(self.device, model.dtype) if auto else getattr(torch, checkpoint.dtype)
        self.blocks = list(model.get_submodule(self.family.blocks))
        self._stored = [dict(block.state_dict()) for block in self.blocks]
        # A tied head is listed under the embedding's name alone.
        self._outer = {name: p for name, p in model.named_parameters() if not name.startswith(self.family.blocks)}
        self._stored_outer = {name: parameter.data for name, parameter in self._outer.items()}
        self._output_embedding = model.get_output_embeddings().weight
        self._set_head(self._output_embedding)
        # Not model.to(dtype), which would round the rotary frequencies too.
        for parameter in model.base_model.parameters():
            parameter.data = parameter.data.to(self.device, self.dtype)
        self._body = model.base_model.to(self.device)
        modules = dict(model.named_modules())
        paths = [path for path in self.family.tail if path in modules]
        self.tail = nn.Sequential(*(modules[path] for path in paths))
        self.tail_names = {f"{k}.weight": f"{path}.weight" for k, path in enumerate(paths)}
        self._batch = max(1, _BATCH_TOKENS[self.device.type] // seq_len)
        # No sequence is padded, so the masks and positions of one serve every batch.
        probe = torch.zeros((1, seq_len), dtype=torch.long, device=self.device)
        seen, _ = calls_of(self.blocks, self._body, ((probe,), {"use_cache": False}))
        self._arguments = [(seen[block][0][1:], seen[block][1]) for block in self.blocks]

    def _set_head(self, weights: Tensor) -> None:
        weights = weights.float()
        self.head = (weights - weights.mean(0)).to(self.device, self.dtype)

    def batches(self, tokens: Tensor) -> list[Tensor]:
        return list(tokens.to(self.device).split(self._batch))

    def embed(self, tokens: Tensor) -> list[Tensor]:
        """The first block's input."""
        return [input_of(self.blocks[0], self._body, ((ids,), {"use_cache": False})) for ids in self.batches(tokens)]

    def call(self, block: int, hidden: Tensor) -> Call:
        args, kwargs = self._arguments[block]
        return (hidden, *args), kwargs

    def advance(self, block: int, hidden: list[Tensor], module: nn.Module | None = None) -> list[Tensor]:
        """The output of a block, or of a module that stands in for it."""
        run = module or self.blocks[block]
        return [first(run(*args, **kwargs)) for args, kwargs in (self.call(block, batch) for batch in hidden)]

    def features(self, hidden: list[Tensor]) -> Tensor:
        """From the last block's output, the head's input: a row for each token that has a successor."""
        return torch.cat([self.tail(batch)[:, :-1].flatten(0, 1) for batch in hidden])

    def forward(self, tokens: Tensor) -> Tensor:
        hidden = self.embed(tokens)
        for block in range(len(self.blocks)):
            hidden = self.advance(block, hidden)
        return self.features(hidden)

    def sample(self, openings: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """Sequences that the model writes on from these first tokens, and their features, a sequence to a row."""
        generator = torch.Generator().manual_seed(0)
        batches = openings.to(self.device).split(max(1, _SAMPLED_TOKENS // length))
        tokens, features = zip(*(self._sample_batch(batch, length, generator) for batch in batches), strict=True)
        return torch.cat(tokens).cpu(), torch.cat(features)

    def _sample_batch(self, openings: Tensor, length: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        # transformers has renamed this argument.
        keyword = "cache" if "cache" in inspect.signature(self._body.forward).parameters else "past_key_values"
        tokens = [openings]
        features = []
        cache = None
        for _ in range(length - 1):
            states, cache = self._body(tokens[-1][:, None], use_cache=True, **{keyword: cache})[:2]
            features.append(states[:, 0])
            tokens.append(draw_words(torch.cat(list(self.logits(features[-1]))).softmax(-1), generator))
        return torch.stack(tokens, 1), torch.stack(features, 1)

    def logits(self, features: Tensor, head: Tensor | None = None) -> Iterator[Tensor]:
        """In pieces, because all of them would not fit in memory."""
        head = self.head if head is None else head
        for piece in features.split(min(_LOGIT_ROWS[self.device.type], MOST_LOGITS // len(head))):
            yield nn.functional.linear(piece, head).float()

    def cross_entropy(self, features: Tensor, tokens: Tensor) -> Tensor:
        """The mean loss of each sequence, in nats."""
        targets = tokens[:, 1:].flatten().to(self.device)
        losses = []
        done = 0
        for logits in self.logits(features):
            losses.append(nn.functional.cross_entropy(logits, targets[done : done + len(logits)], reduction="none"))
            done += len(logits)
        return torch.cat(losses).view(len(tokens), -1).mean(1)

    def losses(self, tokens: Tensor) -> Iterator[float]:
        """The model's cross-entropy on each sequence."""
        for batch in self.batches(tokens) if len(tokens) else []:
            yield from self.cross_entropy(self.forward(batch), batch).tolist()

    def stored_outer(self, name: str) -> Tensor:
        """An original parameter from outside the blocks, in float32."""
        return self._stored_outer[name].to(self.device).float()

    def is_head(self, name: str) -> bool:
        return self._outer[name] is self._output_embedding

    def install_outer(self, name: str, value: Tensor) -> None:
        self._outer[name].data = value.to(self._outer[name])
        if self.is_head(name):
            self._set_head(value)

    def stored(self, block: int, name: str) -> Tensor | None:
        """A tensor of the original checkpoint in float32, a weight with one row for each output."""
        if (tensor := self._stored[block].get(name)) is None:
            return None
        turned = tensor.ndim == 2 and isinstance(self.blocks[block].get_submodule(name.rpartition(".")[0]), Conv1D)
        return (tensor.T if turned else tensor).to(self.device).float()

    def layers(self, block: int, group: Group) -> list[nn.Module]:
        return [self.blocks[block].get_submodule(name) for name in group.layers]

    def rows(self, block: int, group: Group) -> list[int]:
        return [len(matrix(layer)) for layer in self.layers(block, group)]

    def original(self, block: int, group: Group) -> Tensor:
        """The group's unquantised weights, stacked."""
        return torch.cat([self.stored(block, f"{name}.weight") for name in group.layers])

    def install(self, block: int, group: Group, weights: Tensor) -> None:
        """Put stacked weights in place of the group's. The originals stay as they are."""
        for layer, rows in zip(self.layers(block, group), weights.split(self.rows(block, group)), strict=True):
            rows = rows.to(self.dtype)
            layer.weight.data = rows.T if isinstance(layer, Conv1D) else rows
