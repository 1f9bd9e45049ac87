"""The memory and disk that a job needs, by a count of its largest tensors, and refusing one that cannot fit."""

import math
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
import torch

from lipray_awq.allocation import Menu
from lipray_awq.devices import Limits
from lipray_awq.network import SAMPLED_TOKENS, Network
from lipray_awq.preflight import Subject
from lipray_awq.progress import say
from lipray_awq.settings import Settings
from lipray_awq.text import Texts
from lipray_awq.tuning import MOST_KEPT_WEIGHTS
from lipray_awq.workspace import FOLDER

_PROCESS_BYTES = 700e6  # Python, torch and transformers
_MOST_FREED = 900e6  # that malloc keeps beside a CPU's tensors, as on OPT-1.3B's shape
_MARGIN = 1.1  # for small tensors and fragmentation
_FLOAT = 4
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_FEWER_TOKENS = "In a new folder, lower --calibration-tokens, --search-tokens and --eval-tokens"


@dataclass(frozen=True)
class Room:
    """The bytes of a machine's main memory and of what its GPU has free, and how it computes."""

    main: int
    gpu: int | None
    dtype: torch.dtype
    limits: Limits


def room_here(network: Network) -> Room:
    gpu = torch.cuda.mem_get_info()[0] + torch.cuda.memory_reserved() if network.device.type == "cuda" else None
    return Room(_main_memory(), gpu, network.dtype, network.limits)


def _main_memory() -> int:
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # no container, or no limit
        return min(total, int(_CONTAINER_LIMIT.read_bytes()))
    return total


class Needs:
    """In bytes. `spreads` is the number of workers that run stages."""

    def __init__(
        self, subject: Subject, menu: Menu, texts: Texts, settings: Settings, room: Room, spreads: int
    ) -> None:
        self._subject = subject
        self._settings = settings
        self._room = room
        # Those on this machine's CPUs share its memory.
        self._local_workers = 0 if room.gpu is not None or settings.address else spreads
        weights = subject.weights
        self._number = room.dtype.itemsize
        self._blocks = weights.blocks
        self._groups = [
            (sum(outputs for outputs, _ in part.shapes.values()), next(iter(part.shapes.values()))[1])
            for part in subject.parts[1 : 1 + len(weights.family.groups)]
        ]
        self._width = self._groups[0][1]
        self._block = sum(map(math.prod, self._groups))
        self._table = math.prod(weights.shapes[weights.head])
        self._tables = len({weights.head, weights.embedding})
        self._rounds_tables = bool(settings.size or menu.grids(menu.smallest(), "embedding", "head"))
        self._calibration = texts.calibration.numel()
        self._searched = texts.calibration[: settings.search_sequences].numel()
        self._measured = sum(tokens.numel() for tokens in texts.sets[1:])
        self._output = min(settings.size, subject.bytes) if settings.size else menu.bytes(menu.smallest())
        if not weights.family.packs:
            self._output = subject.bytes

    def check(self) -> Settings:
        """Say what the job needs, and refuse what cannot fit. A search that was not asked for may be left out."""
        settings = self._settings
        room = self._room
        if settings.searches and (lack := self._search_lack()):
            if settings.budget or settings.wants_search:
                fewer = "fewer --workers, or " if (settings.workers or 1) > 1 else ""
                self._refuse(f"The search holds the whole model, and {lack}. Give {fewer}--budget 0 to leave it out.")
            else:
                say(f"The search is left out: it holds the whole model, and {lack}.")
                settings = self._settings = replace(settings, budget=0)
        if settings.tuning and (lack := self._lack(self.tuning())):
            self._refuse(f"The tuning holds the whole model, and {lack}. Give --no-tuning.")
        if lack := self._lack(self.stages(), max(self._local_workers, 1)):
            remedies = ["Give fewer --workers"] * (self._local_workers > 1) + [_FEWER_TOKENS]
            remedies += ["Or give --rounding nearest, which needs no Hessian"] * (settings.rounding == "gptq")
            self._refuse(f"A block at a time, the job {lack}. {'. '.join(remedies)}.")
        main = self._main()
        if main > _main_memory():
            self._refuse(f"The job {_needs(main, 'main memory', _main_memory())}. {_FEWER_TOKENS}.")
        # What the job has written is either among its needs, or about to be replaced.
        own = sum(path.stat().st_size for path in (settings.out / FOLDER).rglob("*") if path.is_file())
        free = (
            own
            + shutil.disk_usage(next(p for p in [settings.out, *settings.out.absolute().parents] if p.exists())).free
        )
        if self.disk() > free:
            self._refuse(f"The job {_needs(self.disk(), 'disk', free)}. Give an --out on a larger disk.")
        gpu = "" if room.gpu is None else f"{_gigabytes(self.stages())} of the GPU's memory, "
        say(f"It needs about {gpu}{_gigabytes(main)} of main memory and {_gigabytes(self.disk())} of disk.")
        if settings.searches:
            say(f"The search holds the whole model, in about {_gigabytes(self.search())}.")
        if settings.tuning or (settings.tuning is None and settings.rounding == "gptq"):
            say(f"Tuning, if it runs, holds the whole model, in about {_gigabytes(self.tuning())}.")
        return settings

    def has_room_to_tune(self) -> bool:
        if lack := self._lack(self.tuning()):
            say(f"The tuning is left out: it holds the whole model, and {lack}.")
        return not lack

    def _refuse(self, reason: str) -> None:
        """A job that has finished once may have nothing heavy left to do."""
        if not (self._settings.out / "lipray.json").exists():
            raise ValueError(reason)
        say(f"Warning: {reason}")

    def _search_lack(self) -> str | None:
        """Its workers may share a GPU or a machine."""
        settings = self._settings
        workers = settings.workers or 1
        if settings.gpus_per_worker:
            return self._lack(self.search(), min(max(int(1 / settings.gpus_per_worker), 1), workers))
        return self._lack(self.search(), 1 if settings.address else workers, on_cpu=bool(settings.workers))

    def _lack(self, size: float, copies: int = 1, *, on_cpu: bool = False) -> str | None:
        if (gpu := self._room.gpu) is not None and not on_cpu:
            return _needs(size * copies, "the GPU's memory", gpu) if size * copies > gpu else None
        size = (_on_cpu(size) + _PROCESS_BYTES) * copies
        return _needs(size, "main memory", self._room.main) if size > self._room.main else None

    def _stream(self, tokens: int) -> int:
        return tokens * self._width * self._number

    def _batch(self, tokens: int) -> int:
        """What a forward pass through a block holds at once."""
        tokens = min(tokens, max(self._room.limits.batch_tokens, self._settings.seq_len))
        return tokens * (3 * self._groups[-1][1] * self._number + 4 * self._width * _FLOAT)

    def _head(self) -> int:
        """With a piece of it being made, or of the logits."""
        limits = self._room.limits
        return self._table * self._number + 4 * _FLOAT * max(limits.logits, min(limits.table_weights, self._table))

    def _rounding(self, outputs: int, inputs: int, *, gptq: bool) -> int:
        """Of one group: its Hessian and the factor, and copies of its weights."""
        size = outputs * inputs
        fitting = 6 * min(self._room.limits.fitted_weights, size)
        if not gptq:
            return _FLOAT * (3 * size + fitting + (0 if self._settings.is_uniform else inputs**2))
        return _FLOAT * max(3 * inputs**2 + 2 * size, 2 * inputs**2 + 5 * size + fitting)

    def stages(self) -> float:
        """The most that any stage but the search and the tuning holds on the device."""
        settings = self._settings
        block = self._block * self._number
        most = max(self._calibration, self._measured)
        peaks = [
            2 * self._stream(most) + self._head(),
            self._stream(most) + block + 2 * self._batch(most),
            2 * block + self._batch(self._searched) + max(self._rounding(*g, gptq=False) for g in self._groups),
        ]
        if settings.rounding == "gptq":
            held = 2 * self._stream(self._calibration) + 2 * block + self._block
            for k, (outputs, inputs) in enumerate(self._groups):
                kept = self._calibration * inputs * self._number
                kept *= k % 2 and kept <= self._room.limits.kept_bytes
                moments = _FLOAT * inputs * (inputs + outputs) + 2 * self._batch(self._calibration)
                peaks.append(held + kept + max(moments, self._rounding(outputs, inputs, gptq=True)))
            peaks.append(3 * self._stream(self._calibration) + self._head())
        if self._rounds_tables:
            rows = min(self._room.limits.table_weights, self._table) // self._width
            peaks.append(
                self._rounding(rows, self._width, gptq=True) + 2 * self._table * self._number * bool(settings.size)
            )
        if settings.size:
            signals = self._searched * self._number * sum(map(sum, self._groups))
            weighing = max(self._rounding(*g, gptq=True) + _FLOAT * math.prod(g) for g in self._groups)
            peaks += [block + signals + max(weighing, 3 * self._batch(self._searched)), 2 * self._head()]
        return _MARGIN * max(peaks)

    def _whole(self) -> int:
        return (self._blocks * self._block + self._table) * self._number + self._head()

    def search(self) -> float:
        spare = 3 * self._block * self._number
        rounding = max(self._rounding(*group, gptq=False) for group in self._groups)
        cached = (self._blocks + 1) * self._stream(self._searched)
        return _MARGIN * (self._whole() + spare + cached + max(rounding, self._batch(self._searched)))

    def tuning(self) -> float:
        length = self._settings.seq_len
        keys_and_values = (self._groups[0][0] - self._groups[1][1]) * self._number * self._blocks
        writing = min(SAMPLED_TOKENS, self._calibration // 2) * keys_and_values + self._stream(self._calibration)
        kept = 1 if self._blocks * self._block > MOST_KEPT_WEIGHTS else self._blocks
        steps = 3 * kept * self._batch(length) + self._blocks * self._stream(length)
        return _MARGIN * (self._whole() + max(writing, steps + self._rounds_tables * self._table * self._number))

    def _main(self) -> float:
        """Of this machine. Loading the saved model unpacks its tables and a block."""
        loading = (self._tables * self._table + self._block) * (self._subject.weights.dtype.itemsize + 1)
        loading += 2 * _FLOAT * self._table * self._rounds_tables
        in_transit = 2 * (2 * self._stream(self._calibration) + self._block + self._tables * self._table)
        running = in_transit if self._room.gpu is not None else _on_cpu(self.stages()) * max(self._local_workers, 1)
        return _PROCESS_BYTES * (1 + self._local_workers) + max(loading, running)

    def disk(self) -> float:
        """A rounded model takes a byte a weight until it is packed, and the best so far is kept beside the next."""
        settings = self._settings
        models = 2 if settings.baselines or settings.searches or settings.rounding == "nearest" else 1
        rounded = 1.1 * (self._blocks * self._block + self._tables * self._table * self._rounds_tables)
        inputs = (2 if settings.size else 1) * self._blocks * self._stream(self._searched)
        streams = 7 * self._stream(self._calibration) + 3 * self._stream(self._measured)
        grams = 2 * _FLOAT * self._blocks * settings.group_size * sum(inputs for _, inputs in self._groups)
        return models * rounded + inputs + streams + grams + 2 * self._output * (1 + settings.autoawq)


def _on_cpu(size: float) -> float:
    return size + min(2 * size, _MOST_FREED)


def _needs(size: float, what: str, room: float) -> str:
    return f"needs about {_gigabytes(size)} of {what}, where there is {_gigabytes(room)}"


def _gigabytes(size: float) -> str:
    return f"{max(size / 1e9, 0.1):,.1f} GB"
