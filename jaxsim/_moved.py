"""Where the modules that released pickles name have gone. Their old paths stay importable."""

import importlib
import importlib.abc
import importlib.machinery
from types import ModuleType

# The files of ``fitting`` and ``models``, by the sub-package that now holds each.
_FILES = {
    "fitting.request": "methods options record",
    "fitting.inference": "covariance derived hypotheses model_check prediction study",
    "fitting.report": "summary table",
    "fitting.storage": "loaded",
    "models.base": "adapted_integrand choice grouped model problem with_mean",
    "models.mixture": "adapted_mixture distributions mixing tastes",
    "models.rectangle": "canonical serial",
    "models.logit": "logit logit_likelihood wtp_likelihood",
    "models.latent_class": "class_likelihood latent_class",
    "models.probit": "choice_errors probit probit_likelihood",
    "models.panel": "disequilibrium panel panel_errors random_effect",
    "models.user": "latent_normal likelihood moments reweighted simulation user user_simulator",
}
MOVED = {
    f"jaxsim.{package.split('.')[0]}._{file}": [f"jaxsim.{package}._{file}"]
    for package, files in _FILES.items()
    for file in files.split()
}
MOVED["jaxsim.models._panel"].append("jaxsim.models.panel._panel_likelihood")
MOVED["jaxsim.fitting._saving"] = ["jaxsim.fitting._result"]
MOVED["jaxsim.models._problem"].append("jaxsim.models.base._functions")
for _file in "adapted_scale class_likelihood logit_likelihood random_effect shifted".split():
    MOVED.setdefault(f"jaxsim.models._{_file}", []).append("jaxsim.models._released")


class OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, fullname: str, *_: object) -> importlib.machinery.ModuleSpec | None:  # type: ignore
        return importlib.machinery.ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for path in MOVED[module.__name__]:
            names = vars(importlib.import_module(path)).items()
            vars(module).update(pair for pair in names if not pair[0].startswith("__"))
