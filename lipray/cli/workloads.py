"""The commands that hand over to a workload, once its extra is known to be installed."""

from importlib import import_module
from importlib.util import find_spec

import typer

from lipray.cli.repeats import warn_of_repeated_flags

# For each command: its package, its extra, and the modules that the extra installs.
WORKLOADS = {
    "bench": ("lipray_bench", "bench", ["ioh", "cma", "optuna", "nevergrad", "sklearn", "torch"]),
    "quantize": ("lipray_awq", "llm", ["torch", "transformers", "datasets", "compressed_tensors", "accelerate"]),
}


def bench(context: typer.Context) -> None:
    """Compare methods on test problems."""
    _hand_over("bench", context.obj.rest)


def quantize(context: typer.Context) -> None:
    """Search a language model's AWQ scales."""
    _hand_over("quantize", context.obj.rest)


def _hand_over(command: str, arguments: list[str]) -> None:
    package, extra, modules = WORKLOADS[command]
    if absent := [module for module in modules if not _is_installed(module)]:
        raise ValueError(
            f"`lipray {command}` needs the extra lipray[{extra}] (not installed: {', '.join(absent)}). "
            f"Install it with: pip install 'lipray[{extra}]'"
        )
    workload = import_module(f"{package}.cli")
    if hasattr(workload, "app"):
        warn_of_repeated_flags(workload.app)
    raise typer.Exit(workload.main(arguments))


def _is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except (ImportError, ValueError):
        return False
