"""Keeps the names of earlier releases working. None of them is loaded until it is used."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Modules that have moved: the old name, and its successor.
_MOVED_MODULES = {
    "_findings": "_base.findings",  # where the pickles of release 0.1 look for `Findings`
    "core.averages": "core.inpainting.averages",
    "core.blend": "core.inpainting.blend",
    "core.clipping": "core.detection.clipping",
    "core.defects": "core.detection.defects",
    "core.fill": "core.inpainting.fill",
    "core.impulses": "core.detection.impulses",
    "core.inpainting.rehearsal": "core.inpainting.cross_validation",
    "core.likeness": "core.inpainting.likeness",
    "core.noise_floor": "core.detection.noise_model",
    "core.outliers": "core.detection.classifier",
    "core.patches": "core.inpainting.patches",
    "core.steered": "core.inpainting.steered",
    "core.tuning": "core.inpainting.tuning",
    "core.windows": "core.detection.windows",
}
# Superseded names, by module: the old name, and what stands for it in `_superseded`.
_SUPERSEDED_NAMES = {
    "core.detection.candidates": {"squash": "squash"},
    "core.detection.classifier": {"describes": "describes", "judge": "judge_plane"},
    "core.detection.frames": {"recurrence": "recurrence"},
    "core.detection.network": {"judge": "judge_codes"},
    "core.impulses": {"fit_impulses": "fit_impulses"},
    "core.inpainting.rehearsal": {"stand_ins": "stand_ins"},
    "core.inpainting.tuning": {"best_companions": "best_companions"},
    "core.noise_floor": {"fit_noise_floor": "fit_noise_floor"},
    "core.outliers": {name: name for name in ("Outliers", "find_outliers", "fit_outliers")},
    "core.tuning": {name: name for name in ("best_companions", "likeness_to")},
}


def _old_attribute(module: str, name: str) -> object:
    """Return a superseded name of a module, or a moved module of a package."""
    if f"{module}.{name}" in _MOVED_MODULES:
        return import_module(f"{__package__}.{module}.{name}")
    if name in _SUPERSEDED_NAMES.get(module, ()):
        return getattr(import_module("._superseded", __package__), _SUPERSEDED_NAMES[module][name])
    raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")


class _MovedModules(MetaPathFinder, Loader):
    """Imports a moved module under its old name, with the contents of its successor."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package == __package__ and name in _MOVED_MODULES:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        old_name = module.__name__.partition(".")[2]
        successor = import_module(f".{_MOVED_MODULES[old_name]}", __package__)
        contents = {name: item for name, item in vars(successor).items() if name[0] != "_"}
        for name in _SUPERSEDED_NAMES.get(old_name, ()):
            contents[name] = _old_attribute(old_name, name)
        vars(module).update(contents, __doc__=f"Superseded by `{successor.__name__}`.")


def install() -> None:
    """Make the old module names importable, and the old attributes readable."""
    sys.meta_path.append(_MovedModules())
    for name in {"core", "core.inpainting", *_SUPERSEDED_NAMES} - {*_MOVED_MODULES}:
        module = import_module(f".{name}", __package__)
        vars(module)["__getattr__"] = partial(_old_attribute, name)
