"""The built-in methods by name. The contract suite tests every entry."""

from importlib import import_module

# A method is loaded when it is first used, so that `import lipray` stays quick.
REGISTRY = {
    "auto": "auto.Auto",
    "cgp": "cgp.CGP",
    "cgp-adaptive": "cgp.CGPAdaptive",
    "cgp-tr": "cgp.CGPTrustRegion",
    "cgp-hybrid": "cgp.CGPHybrid",
    "sequool": "sequool.SequOOL",
    "sequool-subspace": "sequool.SequOOLSubspace",
    "sequool-adaptive": "sequool.SequOOLAdaptive",
    "random": "random.Random",
}


def settings_class(name: str) -> type:
    module, _, attribute = REGISTRY[name].rpartition(".")
    return getattr(import_module(f"lipray.methods.{module}"), attribute)
