"""The options that the study ran under. Its command and arguments stay out, since a page gets passed around."""

from lipray.report.markup import number, text
from lipray.report.run import Run

_OPTIONS = ("direction", "budget", "seed", "lipschitz", "noise", "target", "tolerance", "min_volume")


def section(run: Run) -> str:
    settings = run.settings
    chosen = ", ".join(f"{name}={value}" for name, value in settings.method["settings"].items() if value is not None)
    rows = {"method": settings.method["name"] + f" ({chosen})" * bool(chosen)}
    rows |= {name: number(value, 15) for name in _OPTIONS if (value := getattr(settings, name)) is not None}
    if settings.noise:
        rows["confidence"] = number(settings.confidence)
    if settings.ordered:
        rows["ordered"] = "True"
    if settings.constraints:
        rows["constraints"] = "\n".join(settings.constraints)
    return f"<dl>{''.join(f'<dt>{name}</dt><dd>{text(value, 4000)}</dd>' for name, value in rows.items())}</dl>"
