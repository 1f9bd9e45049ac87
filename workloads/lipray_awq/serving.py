"""What would keep a valid checkpoint from being served. The limits are from vLLM's source, and have not been run."""

from lipray_awq.rounding import Quantizer
from lipray_awq.settings import Settings

# MARLIN_SUPPORTED_GROUP_SIZES, in vLLM's marlin_utils.py. Marlin pads layers, so their shapes do not matter.
_MARLIN_GROUP_SIZES = (32, 64, 128)
_MARLIN_BITS = 4  # the only width that it takes with zeros
# From the checks in AWQ's GEMM kernel, which vLLM and AutoAWQ share.
_AWQ_OUTPUT_MULTIPLE = 64
_AWQ_GROUP_MULTIPLE = 32


def serving_warnings(shapes: dict[str, tuple[int, int]], settings: Settings) -> list[str]:
    """For packed layers of these shapes, as (outputs, inputs)."""
    warnings = []
    if settings.bits != _MARLIN_BITS:
        warnings.append(
            f"vLLM runs asymmetric {settings.bits}-bit weights only through its Humming kernels, which must be "
            "installed. transformers loads them. For other servers, use --bits 4."
        )
    elif settings.group_size not in _MARLIN_GROUP_SIZES:
        fitting = [size for size in _MARLIN_GROUP_SIZES if not any(inputs % size for _, inputs in shapes.values())]
        remedy = f"Use --group-size {fitting[-1]}." if fitting else "None of those divides this model's layers."
        warnings.append(
            f"vLLM may not load groups of {settings.group_size}: its Marlin kernel takes 32, 64 or 128. {remedy}"
        )
    if settings.autoawq and (fault := _awq_kernel_fault(shapes, settings.group_size)):
        warnings.append(f"The AWQ kernel of vLLM and AutoAWQ cannot run the --autoawq copy: it needs {fault}.")
    return warnings


def _awq_kernel_fault(shapes: dict[str, tuple[int, int]], group_size: int) -> str | None:
    if group_size % _AWQ_GROUP_MULTIPLE:
        return f"a --group-size divisible by {_AWQ_GROUP_MULTIPLE}, not {group_size}"
    for path, (outputs, _) in shapes.items():
        if outputs % _AWQ_OUTPUT_MULTIPLE or outputs % group_size:
            return f"outputs divisible by {_AWQ_OUTPUT_MULTIPLE} and by the group size, and {path} has {outputs}"
    return None


def engines(layers: list[Quantizer], *, packs: bool, tables: bool) -> str:
    """Which programs load a checkpoint whose layers have these grids, and whose embedding is rounded if `tables`."""
    if not packs:
        return "transformers and vLLM load it, as an unquantised model."
    if tables:
        return "transformers loads it. vLLM cannot load its quantised embedding: for vLLM, give --embedding-bits 16."
    if any(grid.bits != _MARLIN_BITS for grid in layers):
        return "transformers loads it. So should vLLM, if its Humming kernels are installed."
    if any(grid.group_size not in _MARLIN_GROUP_SIZES for grid in layers):
        return "transformers loads it. vLLM may not: its Marlin kernel takes groups of 32, 64 or 128."
    return "transformers loads it, and so should vLLM."
