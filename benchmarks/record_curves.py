"""Records the learning curves that early_stopping.py replays: real trainings, at every point of a grid.

    python benchmarks/record_curves.py FOLDER WIKITEXT [--only NAME ...]

WIKITEXT is the folder with WikiText-2's valid.txt and test.txt. Many small networks train side by side, each with its
own weights, batches and dropout. A grid takes under a minute on one core. Recordings that FOLDER has are kept.
"""

import argparse
import itertools
import json
import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn import datasets
from torch import Tensor
from torch.nn import functional

SIDE_BY_SIDE = 108
CHARACTERS = 48
WORDS = 100
SCHEDULES = ["constant", "cosine", "steps"]
DEFAULTS = {"decay": 0, "dropout": 0, "momentum": 0.9, "beta2": 0.999, "gain": 1, "warmup": 0, "width": 1}

Point = dict[str, Tensor]
Data = tuple[Tensor, Tensor]


class Layers:
    """One network, whose weights are taken in the order of their use. With none given, it notes their shapes.

    Its "width" is a share of the widest network's units. The others are masked, so they never learn or act.
    """

    def __init__(self, x: Point, weights: Iterator[Tensor] | None = None, *, training: bool = False) -> None:
        self.x = x
        self.shapes: list[tuple[int, int, bool]] = []
        self._weights = weights
        self._training = training

    def linear(self, h: Tensor, size: int, *, after_hidden: bool = False) -> Tensor:
        self.shapes.append((h.shape[-1], size, after_hidden))
        if self._weights is None:
            return h.new_zeros(*h.shape[:-1], size)
        return h @ next(self._weights).view(-1, size) + next(self._weights)

    def hidden(self, h: Tensor, size: int, *, after_hidden: bool = False) -> Tensor:
        used = torch.arange(size) < self.x["width"] * size
        return self.dropout(self.linear(h, size, after_hidden=after_hidden).relu() * used)

    def dropout(self, h: Tensor) -> Tensor:
        return h * ((torch.rand_like(h) >= self.x["dropout"]) / (1 - self.x["dropout"])) if self._training else h

    def embed(self, tokens: Tensor, vocabulary: int, size: int) -> Tensor:
        hot = tokens[..., None] == torch.arange(vocabulary)
        return self.linear(hot * math.sqrt(vocabulary), size)


def mlp(net: Layers, h: Tensor, outputs: int, depth: int = 2, size: int = 32) -> Tensor:
    for layer in range(depth):
        h = net.hidden(h, size, after_hidden=layer > 0)
    return net.linear(h, outputs, after_hidden=True)


def cnn(net: Layers, pixels: Tensor) -> Tensor:
    def patches(h: Tensor, stride: int) -> Tensor:
        return h.unfold(1, 3, stride).unfold(2, 3, stride).flatten(3)

    h = net.hidden(patches(pixels.view(-1, 8, 8, 1), 1), 8)
    h = net.hidden(patches(functional.pad(h, (0, 0, 0, 1, 0, 1)), 2), 16, after_hidden=True)
    return net.linear(h.flatten(1), 10, after_hidden=True)


def window_model(net: Layers, tokens: Tensor, vocabulary: int) -> Tensor:
    return mlp(net, net.embed(tokens, vocabulary, 8).flatten(1), vocabulary, depth=1)


def transformer(net: Layers, tokens: Tensor, size: int = 16) -> Tensor:
    def normed(h: Tensor) -> Tensor:
        return h * (h.square().mean(-1, keepdim=True) + 1e-5).rsqrt()

    length = tokens.shape[1]
    h = net.embed(tokens, CHARACTERS, size) + net.embed(torch.arange(length), length, size)
    future = torch.full((length, length), -math.inf).triu(1)
    query, key, value = net.linear(normed(h), 3 * size).unflatten(-1, (3, 2, -1)).permute(2, 0, 3, 1, 4)
    attended = (query @ key.mT / math.sqrt(size / 2) + future).softmax(-1) @ value
    h = h + net.dropout(net.linear(attended.transpose(1, 2).flatten(2), size))
    h = h + mlp(net, normed(h), size, depth=1)
    return net.linear(normed(h), CHARACTERS)


def coordinate_network(net: Layers, places: Tensor) -> Tensor:
    angles = net.linear(places, 12) * net.x["frequency"]
    return mlp(net, torch.cat([angles.sin(), angles.cos()], -1), 3)


def split(inputs: np.ndarray, targets: np.ndarray, train: int, valid: int) -> tuple[Data, Data]:
    order = np.random.default_rng(0).permutation(len(inputs))
    return tensors(inputs, targets, order[:train]), tensors(inputs, targets, order[train : train + valid])


def tensors(inputs: np.ndarray, targets: np.ndarray, rows: np.ndarray) -> Data:
    given, wanted = (each[rows].astype(np.float32 if each.dtype.kind == "f" else int) for each in (inputs, targets))
    return torch.as_tensor(given), torch.as_tensor(wanted)


def standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(0)) / values.std(0)


def digits(_: Path, train: int, valid: int) -> tuple[Data, Data]:
    pixels, labels = datasets.load_digits(return_X_y=True)
    return split(pixels / 8 - 0.6, labels, train, valid)


def spirals(_: Path) -> tuple[Data, Data]:
    rng = np.random.default_rng(0)
    labels, radius = np.arange(1600) % 3, 0.1 + rng.random(1600)
    angle = 7 * radius + 2 * np.pi * labels / 3 + 0.4 * rng.normal(size=1600)
    return split(2 * radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1), labels, 600, 1000)


def friedman(_: Path) -> tuple[Data, Data]:
    inputs, targets = datasets.make_friedman1(1600, 20, noise=1.0, random_state=0)
    return split(standard(inputs), standard(targets)[:, None], 600, 1000)


def photo(_: Path) -> tuple[Data, Data]:
    """A pixel's colour from its place."""
    image = datasets.load_sample_image("china.jpg")[::4, ::4] / 255
    places = np.indices(image.shape[:2]).reshape(2, -1).T
    return split(standard(places), standard(image.reshape(-1, 3)), 12000, 768)


def text(
    folder: Path, length: int, target: int | None, train: int, valid: int, words: bool = False
) -> tuple[Data, Data]:
    """Windows of tokens. The one at `target` is to be guessed from the others; with None, each from those before it."""
    texts = [(folder / name).read_text(encoding="utf-8").lower() for name in ("test.txt", "valid.txt")]
    streams = [each.split() if words else each for each in texts]
    common = Counter(streams[0]).most_common((WORDS if words else CHARACTERS) - 1)
    codes = {token: code for code, (token, _) in enumerate(common, 1)}
    parts = []
    for stream, count in zip(streams, (train, valid), strict=True):
        windows = np.lib.stride_tricks.sliding_window_view(np.array([codes.get(t, 0) for t in stream]), length + 1)
        rows = np.random.default_rng(0).permutation(len(windows))[:count]
        if target is None:
            parts.append(tensors(windows[:, :-1], windows[:, 1:], rows))
        else:
            parts.append(tensors(np.delete(windows, target, 1), windows[:, target], rows))
    return parts[0], parts[1]


def log(low: float, high: float, count: int) -> dict:
    return {"levels": np.geomspace(low, high, count).tolist(), "scale": "log"}


def even(low: float, high: float, count: int) -> dict:
    return {"levels": np.linspace(low, high, count).tolist(), "scale": "linear"}


def choice(levels: list[str]) -> dict:
    return {"levels": levels, "scale": "choice"}


@dataclass(frozen=True)
class Training:
    """After each of its `epochs`, which draw so many `examples`, it records the validation loss or error rate."""

    data: Callable[[Path], tuple[Data, Data]]
    model: Callable[[Layers, Tensor], Tensor]
    optimiser: str
    metric: str
    epochs: int
    examples: int
    grid: dict[str, dict]
    schedule: str = "constant"
    batch: int = 32


ADAM = {"rate": log(1e-4, 0.1, 8), "decay": log(1e-3, 1, 3)}
SGD = {"rate": log(1e-3, 1, 8), "decay": log(1e-5, 1e-2, 3)}
WIDTH = {"width": log(1 / 4, 1, 3)}
SHAPE = {"dropout": even(0, 0.4, 3)} | WIDTH
MOMENTUM = {"momentum": even(0.5, 0.95, 3)}
GAIN = {"gain": log(0.3, 3, 3)}
SCHEDULE = {"schedule": choice(SCHEDULES)}
CHARACTER_MLP = partial(window_model, vocabulary=CHARACTERS)

TRAININGS = {
    # For practice.
    "digits-mlp": Training(
        partial(digits, train=1000, valid=797),
        partial(mlp, outputs=10),
        "sgd",
        "error",
        30,
        384,
        SGD | SHAPE | MOMENTUM,
    ),
    "spirals-mlp": Training(spirals, partial(mlp, outputs=3), "adam", "error", 20, 768, ADAM | SHAPE | SCHEDULE),
    "friedman-mlp": Training(friedman, partial(mlp, outputs=1), "adam", "loss", 40, 384, ADAM | SHAPE | GAIN, "cosine"),
    "characters-mlp": Training(
        partial(text, length=3, target=3, train=10000, valid=768),
        CHARACTER_MLP,
        "sgd",
        "loss",
        24,
        512,
        SGD | SHAPE | SCHEDULE,
    ),
    # For the report.
    "digits-cnn": Training(
        partial(digits, train=600, valid=512),
        cnn,
        "sgd",
        "error",
        20,
        256,
        SGD | SHAPE | {"momentum": even(0.6, 0.9, 2)},
        "cosine",
        batch=16,
    ),
    "photo-coordinates": Training(
        photo, coordinate_network, "adam", "loss", 30, 512, ADAM | WIDTH | SCHEDULE | {"frequency": log(1, 30, 3)}
    ),
    "words-mlp": Training(
        partial(text, length=2, target=2, train=4000, valid=768, words=True),
        partial(window_model, vocabulary=WORDS),
        "adam",
        "loss",
        20,
        512,
        ADAM | SHAPE | SCHEDULE,
    ),
    "missing-character": Training(
        partial(text, length=2, target=1, train=10000, valid=768),
        CHARACTER_MLP,
        "sgd",
        "error",
        30,
        384,
        SGD | SHAPE | MOMENTUM,
    ),
    "characters-transformer": Training(
        partial(text, length=8, target=None, train=20000, valid=96),
        transformer,
        "adam",
        "loss",
        24,
        80,
        {"rate": ADAM["rate"], "dropout": even(0, 0.2, 2), "warmup": even(0, 0.3, 3)} | GAIN | MOMENTUM,
        "cosine",
        batch=8,
    ),
}


def losses(outputs: Tensor, targets: Tensor, metric: str = "loss") -> Tensor:
    """One for each example."""
    if targets.is_floating_point():
        each = (outputs - targets).square()
    elif metric == "error":
        each = (outputs.argmax(-1) != targets).float()
    else:
        each = -outputs.log_softmax(-1).gather(-1, targets[..., None])
    return each.reshape(len(targets), -1).mean(1)


def rates(x: Point, progress: float) -> Tensor:
    factors = [1.0, (1 + math.cos(math.pi * progress)) / 2, 0.1 ** ((progress > 0.5) + (progress > 0.75))]
    warm = (progress / x["warmup"]).clamp(max=1)
    return x["rate"] * warm * torch.tensor(factors)[x["schedule"].long()]


def train(training: Training, data: tuple[Data, Data], x: Point) -> Tensor:
    """The curves of all points in `x`."""
    (inputs, targets), valid = data
    count = len(x["rate"])
    tracer = Layers({name: values[0] for name, values in x.items()})
    training.model(tracer, inputs[:2])
    pieces = []
    for fan_in, size, after_hidden in tracer.shapes:  # as torch.nn.Linear starts
        bound = x["gain"] * (fan_in * x["width"] ** after_hidden) ** -0.5
        pieces += [bound[:, None] * (2 * torch.rand(count, n) - 1) for n in (fan_in * size, size)]
    sizes = [piece.shape[1] for piece in pieces]
    weights = torch.cat(pieces, 1).requires_grad_()
    mean, square = torch.zeros_like(weights), torch.zeros_like(weights)
    decay, momentum, beta2 = (x[name][:, None] for name in ("decay", "momentum", "beta2"))

    def loss(own: tuple[Tensor], point: Point, given: Tensor, wanted: Tensor) -> Tensor:
        return losses(training.model(Layers(point, iter(own), training=True), given), wanted).mean()

    def score(own: tuple[Tensor], point: Point, given: Tensor, wanted: Tensor) -> Tensor:
        return losses(training.model(Layers(point, iter(own)), given), wanted, training.metric).sum()

    steps = max(training.examples // training.batch, 1)
    curves = []
    for step in range(1, steps * training.epochs + 1):
        rows = torch.randint(len(inputs), (count, training.batch))
        total = torch.vmap(loss, randomness="different")(weights.split(sizes, 1), x, inputs[rows], targets[rows]).sum()
        [gradient] = torch.autograd.grad(total, weights)
        with torch.no_grad():
            rate = rates(x, (step - 0.5) / (steps * training.epochs))[:, None]
            if training.optimiser == "sgd":
                weights.addcmul_(mean.mul_(momentum).add_(gradient).addcmul_(weights, decay), -rate)
            else:  # AdamW
                mean.lerp_(gradient, 1 - momentum)
                square.lerp_(gradient.square_(), 1 - beta2)
                move = mean / (square / (1 - beta2**step)).sqrt_().add_(1e-8)
                weights.mul_(1 - rate * decay).addcmul_(move, -rate / (1 - momentum**step))
            if step % steps == 0:
                chunks = zip(*(each.split(128) for each in valid), strict=True)
                scores = (torch.vmap(score, (0, 0, None, None))(weights.split(sizes, 1), x, *c) for c in chunks)
                curves.append(sum(scores) / len(valid[0]))
    return torch.stack(curves, 1)


def record(training: Training, wikitext: Path, path: Path) -> None:
    """The file holds `grid`, as JSON, and `curves`, with an axis for each parameter and a last one for the epochs."""
    torch.manual_seed(0)
    data = training.data(wikitext)
    levels = [axis["levels"] for axis in training.grid.values()]
    base = DEFAULTS | {"schedule": training.schedule}
    points = [base | dict(zip(training.grid, row, strict=True)) for row in itertools.product(*levels)]
    points = [point | {"schedule": SCHEDULES.index(point["schedule"])} for point in points]
    x = {name: torch.tensor([float(point[name]) for point in points]) for name in points[0]}
    groups = torch.arange(len(points)).split(SIDE_BY_SIDE)
    curves = torch.cat([train(training, data, {name: values[rows] for name, values in x.items()}) for rows in groups])
    np.savez_compressed(path, grid=json.dumps(training.grid), curves=curves.view(*map(len, levels), -1).numpy())


def shrunk(training: Training) -> Training:
    grid = {
        name: axis | {"levels": axis["levels"][: 2 if name == "rate" else 1]} for name, axis in training.grid.items()
    }
    return replace(training, grid=grid, epochs=2, examples=32)


def main(folder: Path, wikitext: Path, trainings: dict[str, Training]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, training in trainings.items():
        if not (path := folder / f"{name}.npz").exists():
            start = time.perf_counter()
            record(training, wikitext, path)
            print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("wikitext", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", choices=TRAININGS, default=list(TRAININGS))
    parser.add_argument("--tiny", action="store_true", help="only check that it runs, with no outside data")
    given = parser.parse_args()
    if given.tiny:
        with tempfile.TemporaryDirectory() as scratch:
            for file in ("test.txt", "valid.txt"):
                Path(scratch, file).write_text(__doc__, encoding="utf-8")
            main(Path(scratch), Path(scratch), {name: shrunk(TRAININGS[name]) for name in given.only})
    elif given.wikitext is None:
        parser.error("Give FOLDER and WIKITEXT.")
    else:
        main(given.folder, given.wikitext, {name: TRAININGS[name] for name in given.only})
