"""A causal language model, taken apart so that only the blocks in use need be on the device."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers.pytorch_utils import Conv1D

from lipray_awq.devices import LIMITS, Tree, fastest_type, moved, products, trim_heap
from lipray_awq.families import Group
from lipray_awq.grids import Tensors, dense
from lipray_awq.weights import Weights

Call = tuple[tuple[Any, ...], dict[str, Any]]

SAMPLED_TOKENS = 8192  # in a batch that the model writes, all of whose keys and values are kept
_SHORT_SEQUENCE = 256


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

    def open(self) -> Weights:
        return Weights(self.name, trusted=self.trust_remote_code)

    def device(self) -> torch.device:
        return torch.device("cuda" if self.may_use_gpu and torch.cuda.is_available() else "cpu")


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
    seen = []

    def note(_: nn.Module, args: tuple[Any, ...]) -> None:
        seen.append(args[0])
        raise _Reached

    with layer.register_forward_pre_hook(note), suppress(_Reached):
        outer(*call[0], **call[1])
    return seen[0]


@contextmanager
def answering(module: nn.Module, output: Any) -> Iterator[None]:
    """Let a module give this output, and compute nothing."""
    module.forward = lambda *_, **__: output
    try:
        yield
    finally:
        del module.forward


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
    """A model for sequences of one length. It starts without blocks: `focus` reads one, and `hold_all` every one.

    Hidden states are a tensor with a row for each sequence, or a list of batches of those rows.

    Attributes:
        tail: the modules between the last block and the head.
        tail_names: the names in the whole model of their weights.
    """

    def __init__(self, checkpoint: Checkpoint, seq_len: int) -> None:
        self.weights = weights = checkpoint.open()
        self.family = weights.family
        self.device = checkpoint.device()
        self.limits = LIMITS[self.device.type]
        auto = checkpoint.dtype == "auto"
        self.dtype = fastest_type(self.device, weights.dtype) if auto else getattr(torch, checkpoint.dtype)
        self._model = weights.skeleton()
        self._body = self._model.base_model
        modules = dict(self._model.named_modules())
        for module in modules.values():
            for name, buffer in list(module.named_buffers(recurse=False)):
                setattr(module, name, buffer.to(self.device))
        self.blocks = list(modules[self.family.blocks])
        paths = [path for path in self.family.tail if path in modules]
        self.tail = nn.Sequential(*(modules[path] for path in paths))
        self.tail_names = {f"{k}.weight": f"{path}.weight" for k, path in enumerate(paths)}
        self._batch = max(1, self.limits.batch_tokens // seq_len)
        self._is_short = self.device.type == "cpu" and seq_len <= _SHORT_SEQUENCE
        self._held: list[int] = []
        self._originals: dict[str, Tensor] = {}  # of the block in focus
        self.install_outer({})
        self._arguments = self._probe(seq_len)

    def _probe(self, seq_len: int) -> list[Call]:
        """Each block's arguments but the first. No sequence is padded, so one's masks and positions serve for all."""
        words = torch.zeros((1, seq_len, self.weights.shapes[self.weights.embedding][1]), device=self.device)
        call: Call = (), {"inputs_embeds": words.to(self.dtype), "use_cache": False}
        hidden = input_of(self.blocks[0], self._body, call)
        with ExitStack() as stack:
            for block in self.blocks:
                stack.enter_context(answering(block, hidden))
            seen, _ = calls_of(self.blocks, self._body, call)
        return [(seen[block][0][1:], seen[block][1]) for block in self.blocks]

    def take(self, tree: Tree) -> Tree:
        """A copy on the device. On a CPU too, where a product's last bits depend on its inputs' alignment."""
        return moved(tree, self.device, copy=True)

    def take_states(self, states: Tensor) -> Tensor:
        """Likewise, in this network's type. They may come from a machine that computes in another."""
        return states.to(self.device, self.dtype, copy=True)

    def focus(self, block: int, changes: Tensors | None = None) -> nn.Module:
        """Hold this block alone, with these tensors in place of its own."""
        self.release()
        self._originals = self._hold(block, changes or {})
        return self.blocks[block]

    def hold_all(self, changes: Sequence[Tensors] | None = None) -> "Network":
        self.release()
        for block in range(len(self.blocks)):
            self._hold(block, changes[block] if changes else {})
        return self

    def _hold(self, block: int, changes: Tensors) -> dict[str, Tensor]:
        self._held.append(block)
        originals = {}
        for name in self.weights.names(block):
            value = changes.get(name.removeprefix(self.weights.prefix(block)))
            if value is None:
                value = originals[name] = self.take(self.weights.read(name))
            else:
                value = dense(self.take(value), transposed=self.family.transposed)
            self._set(name, value)
        return originals

    def release(self) -> None:
        """Free the device of the blocks and the tables."""
        while self._held:
            for name in self.weights.names(self._held.pop()):
                self._set(name, torch.empty(self.weights.shapes[name], device="meta"))
        self._originals = {}
        self._drop_tables()
        trim_heap()

    def install_outer(self, changes: Tensors) -> None:
        """Put these in place of the model's own tensors outside the blocks, and undo earlier changes there."""
        self._outer = changes
        self._drop_tables()
        for name in self.weights.names(len(self.blocks)):
            if name not in (self.weights.embedding, self.weights.head):
                self._set(name, self.take(changes[name] if name in changes else self.weights.read(name)))

    def _set(self, name: str, value: Tensor) -> None:
        path, _, kind = name.rpartition(".")
        setattr(self._model.get_submodule(path), kind, nn.Parameter(value.to(self.dtype), requires_grad=False))

    def _drop_tables(self) -> None:
        for table in ("embedding", "head"):
            vars(self).pop(table, None)

    def table_pieces(self, name: str, rounded: Any = None) -> Iterator[Tensor]:
        """The rows of the original embedding or head, or of a rounded one, in float32."""
        rows, width = self.weights.shapes[name]
        count = max(self.limits.table_weights // width, 1)
        starts = range(0, rows, count)
        if rounded is None:
            return (self.take(self.weights.read(name, slice(start, start + count))).float() for start in starts)
        return (self.take(piece).dense() for piece in rounded.split([min(count, rows - start) for start in starts]))

    def table(self, name: str, pieces: Iterator[Tensor]) -> Tensor:
        """From such pieces, the whole in the type that is computed in."""
        table = torch.empty(self.weights.shapes[name], dtype=self.dtype, device=self.device)
        done = 0
        for piece in pieces:
            table[done : done + len(piece)] = piece
            done += len(piece)
        return table

    @cached_property
    def embedding(self) -> Tensor:
        name = self.weights.embedding
        return self.table(name, self.table_pieces(name, self._outer.get(name)))

    @cached_property
    def head(self) -> Tensor:
        """The output embedding less its mean row.

        That leaves the probabilities as they are, and brings GPT-2's logits from about −100, where bfloat16 steps by
        0.5, to about 0. Any row near the mean does so, and that of the first piece is at hand.
        """
        name = self.weights.head
        mean = next(self.table_pieces(name)).mean(0)
        return self.table(name, (piece.sub_(mean) for piece in self.table_pieces(name, self._outer.get(name))))

    def batches(self, rows: Tensor) -> list[Tensor]:
        return list(rows.to(self.device).split(self._batch))

    def embed(self, tokens: Tensor) -> Tensor:
        """The first block's input."""
        calls = (((), {"inputs_embeds": self.embedding[ids], "use_cache": False}) for ids in self.batches(tokens))
        return torch.cat([input_of(self.blocks[0], self._body, call) for call in calls])

    def call(self, block: int, hidden: Tensor) -> Call:
        args, kwargs = self._arguments[block]
        return (hidden, *args), kwargs

    def advance(self, block: int, hidden: list[Tensor]) -> list[Tensor]:
        """The output of a block."""
        calls = (self.call(block, batch) for batch in hidden)
        return [first(self.blocks[block](*args, **kwargs)) for args, kwargs in calls]

    def push(self, block: int, hidden: Tensor) -> Tensor:
        """Likewise, in place of its input."""
        for batch in self.batches(hidden):
            batch.copy_(self.advance(block, [batch])[0])
        return hidden

    def features(self, hidden: list[Tensor]) -> Tensor:
        """From the last block's output, the head's input: a row for each token that has a successor."""
        return torch.cat([self.tail(batch)[:, :-1].flatten(0, 1) for batch in hidden])

    def forward(self, tokens: Tensor) -> Tensor:
        """The features, from a network that holds all its blocks."""
        hidden = self.embed(tokens)
        for block in range(len(self.blocks)):
            self.push(block, hidden)
        return self.features(self.batches(hidden))

    def sample(self, openings: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """Sequences that the model writes on from these first tokens, and their features, a sequence to a row."""
        generator = torch.Generator().manual_seed(0)
        batches = openings.to(self.device).split(max(1, SAMPLED_TOKENS // length))
        # Some versions of transformers find the rotary angles by a float32 product.
        with products(quick=False):
            tokens, features = zip(*(self._sample_batch(batch, length, generator) for batch in batches), strict=True)
        return torch.cat(tokens), torch.cat(features)

    def _sample_batch(self, openings: Tensor, length: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        # transformers has renamed this argument.
        keyword = "cache" if "cache" in inspect.signature(self._body.forward).parameters else "past_key_values"
        tokens = [openings]
        features = []
        cache = None
        for _ in range(length - 1):
            words = self.embedding[tokens[-1][:, None]]
            states, cache = self._body(inputs_embeds=words, use_cache=True, **{keyword: cache})[:2]
            features.append(states[:, 0])
            tokens.append(draw_words(torch.cat(list(self.logits(features[-1]))).softmax(-1), generator))
        return torch.stack(tokens, 1), torch.stack(features, 1)

    def logits(self, features: Tensor, head: Tensor | None = None, dtype: Any = torch.float32) -> Iterator[Tensor]:
        """In pieces, because all of them would not fit in memory."""
        head = self.head if head is None else head
        for piece in features.split(max(self.limits.logits // len(head), 1)):
            yield nn.functional.linear(piece, head).to(dtype)

    def cross_entropy(self, features: Tensor, tokens: Tensor) -> Tensor:
        """The mean loss of each sequence, in nats."""
        targets = tokens[:, 1:].flatten().to(self.device)
        losses = []
        for rows, words in zip(*(each.split(self.limits.batch_tokens) for each in (features, targets)), strict=True):
            totals = torch.stack([total for _, total in self._tiles(rows, self.head)])
            losses.append(totals.logsumexp(0) - (rows.float() * self.head[words]).sum(-1))
        return torch.cat(losses).view(len(tokens), -1).mean(1)

    def divergence(self, features: Tensor, wanted: Tensor, head: Tensor) -> float:
        """KL in nats a token, from the model that has the `wanted` features and that `head`."""
        total = 0.0
        for rows, others in zip(*(each.split(self.limits.batch_tokens) for each in (features, wanted)), strict=True):
            tiles = zip(self._tiles(rows, self.head), self._tiles(others, head), strict=True)
            found = [((q.neg_().add_(p) * p.exp_()).sum(-1), of_q, of_p) for (q, of_q), (p, of_p) in tiles]
            within, got, aim = (torch.stack(each) for each in zip(*found, strict=True))
            # The divergence within each tile, and that between the tiles' shares.
            got, aim = got.log_softmax(0), aim.log_softmax(0)
            total += float((aim.exp() * (within + aim - got)).sum())
        return total / len(features)

    def _tiles(self, features: Tensor, head: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each stretch of the vocabulary: the log probabilities within it, and the logsumexp of its logits."""
        for tile in head.split(max(self.limits.tile // len(features), 1)):
            logits = nn.functional.linear(features, tile).float()
            within = logits.log_softmax(-1)
            yield within, logits[:, 0] - within[:, 0]

    def unfused(self) -> AbstractContextManager[Any]:
        """On short sequences, a CPU's fused attention takes twice as long over a pass with gradients."""
        return sdpa_kernel(SDPBackend.MATH) if self._is_short else nullcontext()

    def stored(self, block: int, name: str) -> Tensor | None:
        """A tensor of the original checkpoint in float32, a weight with one row for each output."""
        name = self.weights.prefix(block) + name
        if name not in self.weights.shapes:
            return None
        tensor = self._originals[name] if name in self._originals else self.take(self.weights.read(name))
        return (tensor.T if tensor.ndim == 2 and self.family.transposed else tensor).float()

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
