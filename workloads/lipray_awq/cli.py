"""The command line of `lipray quantize`. It imports torch only once the options have been checked."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from lipray_awq.progress import is_out_of_memory
from lipray_awq.settings import METHODS, Settings
from lipray_awq.sizes import read_size

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_SOURCE = "a text, JSON or JSON Lines file, or a data set as NAME[:CONFIG[:SPLIT]]"
_MEMORY_ADVICE = (
    "To need less memory, give fewer --workers or a larger --gpus-per-worker. Or, in a new folder, "
    "lower --search-tokens, --calibration-tokens or --seq-len."
)
_INTERRUPTED = 130  # the shell's code for SIGINT


@app.command()
def quantize(
    model: Annotated[str, typer.Argument(help="A hub name or a folder.")],
    out: Annotated[Path, typer.Option(help="A new folder for the model, or that of a job to go on with.")],
    calibration: Annotated[list[str], typer.Option(metavar="SOURCE", help=f"Text to fit on: {_SOURCE}. It repeats.")],
    eval_sources: Annotated[
        list[str] | None,
        typer.Option(
            "--eval", metavar="SOURCE", help="Text to report on. It repeats. By default, unused calibration text."
        ),
    ] = None,
    bits: Annotated[int | None, typer.Option(help="Every layer's width, 2 to 8; by default 4.")] = None,
    group_size: Annotated[
        int | None, typer.Option(help="Inputs that share a step and a zero; by default 128, or chosen by --size.")
    ] = None,
    rounding: Annotated[str, typer.Option(help="gptq, or nearest as in the paper.")] = Settings.rounding,
    damping: Annotated[float, typer.Option(help="GPTQ's; more fits the calibration text less.")] = Settings.damping,
    autoawq: Annotated[bool, typer.Option("--autoawq", help="Also write AutoAWQ's format, to OUT/autoawq.")] = False,
    seq_len: Annotated[int, typer.Option(help="Tokens in a sequence.")] = Settings.seq_len,
    calibration_tokens: Annotated[int, typer.Option(help="Tokens to fit on.")] = Settings.calibration_tokens,
    search_tokens: Annotated[
        int, typer.Option(help="Those of them that the grid and the search use.")
    ] = Settings.search_tokens,
    eval_tokens: Annotated[int, typer.Option(help="The most tokens to report on, a source.")] = Settings.eval_tokens,
    method: Annotated[str, typer.Option(help=f"{', '.join(METHODS)}.")] = Settings.method,
    loss: Annotated[str, typer.Option(help="perplexity, kl, or mixed: cross-entropy and KL.")] = Settings.loss,
    budget: Annotated[
        int | None, typer.Option(help="Evaluations; by default 5 a dimension, or none with --size. 0 skips the search.")
    ] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds of search in this call.")] = None,
    seed: Annotated[int, typer.Option(help="For drawing the text, and for the method.")] = Settings.seed,
    workers: Annotated[int | None, typer.Option(help="Ray actors; by default all runs in this process.")] = None,
    cpus_per_worker: Annotated[float, typer.Option(help="Each actor's cores.")] = Settings.cpus_per_worker,
    gpus_per_worker: Annotated[
        float, typer.Option(help="Each actor's GPUs; it may be a fraction.")
    ] = Settings.gpus_per_worker,
    address: Annotated[str | None, typer.Option(help="A running Ray cluster.")] = None,
    dtype: Annotated[str, typer.Option(help="To compute in: auto, float32, bfloat16 or float16.")] = Settings.dtype,
    trust_remote_code: Annotated[
        bool, typer.Option("--trust-remote-code", help="Let the model's own code run.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of the table.")] = False,
    size: Annotated[
        str | None, typer.Option(help="The most that the weights may take, such as 100MB. It replaces --bits.")
    ] = None,
    embedding_bits: Annotated[
        int | None, typer.Option(help="The embedding's and the head's width; by default 16, 8 in GGUF, or by --size.")
    ] = None,
    file_format: Annotated[
        str, typer.Option("--format", help="compressed-tensors, or gguf for llama.cpp.")
    ] = Settings.format,
    tuning: Annotated[
        bool | None, typer.Option("--tuning/--no-tuning", help="Tune the scales and norms; by default after GPTQ.")
    ] = None,
) -> None:
    """Quantise a language model, to a size or to a width."""
    given = {name: value for name, value in locals().items() if value is not None}
    options = {name: value for name, value in given.items() if name in Settings.__dataclass_fields__}
    if size is not None:
        if bits is not None:
            raise ValueError("--size chooses each layer's width. Give --size or --bits, not both.")
        options["size"] = read_size(size)
    if group_size is not None:
        if file_format == "gguf":
            raise ValueError("GGUF's types have group sizes of their own. Leave out --group-size.")
        options["group_sizes"] = (group_size,)
    options["format"] = file_format
    options |= {"out": out.expanduser(), "calibration": tuple(calibration), "eval": tuple(eval_sources or ())}
    settings = Settings(**options)
    from lipray_awq import job, summary

    # Standard output is for the result alone, whatever the libraries print.
    with redirect_stdout(sys.stderr):
        found = job.quantize(settings)
    print(json.dumps(found) if as_json else f"{summary.table(found)}\nThe model is in {settings.out}.")


def main(argv: list[str]) -> int:
    """Returns 0, 1 when the job failed, 2 for wrong usage, or 130 after Ctrl-C."""
    try:
        app(argv, prog_name="lipray quantize")
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            print("lipray: Interrupted. The same command goes on from here.", file=sys.stderr)
        return int(stop.code or 0)
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        message = str(error) or type(error).__name__
        print(f"lipray: {message}", file=sys.stderr)
        if is_out_of_memory(error):
            print(_MEMORY_ADVICE, file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    return 0
