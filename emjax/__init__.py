"""EM from a complete-data log-likelihood, on JAX: fast, with standard errors."""

from emjax import constraints, datasets, effects, methods, posteriors, validation
from emjax._analysis.bootstrap import bootstrap
from emjax._analysis.bootstrap_test import BootstrapTest, bootstrap_test
from emjax._analysis.check import check
from emjax._analysis.compare import Comparison, compare
from emjax._analysis.convergence import Convergence, convergence, scores
from emjax._analysis.each_unit import decode, draw, expect, log_likelihood
from emjax._analysis.forecast import forecast
from emjax._analysis.latents import latents
from emjax._analysis.predictions import predict, residuals
from emjax._analysis.profile import profile
from emjax._analysis.select import select
from emjax._analysis.simulate import simulate
from emjax._analysis.standard_errors import standard_errors
from emjax._api.evaluate import Q, coordinates, d10Q, d11Q, d20Q, infer, information, step
from emjax._api.fit import fit
from emjax._api.storage import load, save
from emjax._convergence.status import Status
from emjax._data.design import design
from emjax._data.group import group
from emjax._errors import FitWarning, InputError, ModelError
from emjax._inference.covariance import Inference
from emjax._model import Model
from emjax._multilevel_model import multilevel_model
from emjax._numpyro.model import from_numpyro
from emjax._reports.result import Fit
from emjax._sequence_models import markov_model, state_space_model

# isort: split
from emjax import models, plot  # last, since they are built on the names above

__all__ = [
    "BootstrapTest",
    "Comparison",
    "Convergence",
    "Fit",
    "FitWarning",
    "Inference",
    "InputError",
    "Model",
    "ModelError",
    "Q",
    "Status",
    "bootstrap",
    "bootstrap_test",
    "check",
    "compare",
    "constraints",
    "convergence",
    "coordinates",
    "d10Q",
    "d11Q",
    "d20Q",
    "datasets",
    "decode",
    "design",
    "draw",
    "effects",
    "expect",
    "fit",
    "forecast",
    "from_numpyro",
    "group",
    "infer",
    "information",
    "latents",
    "load",
    "log_likelihood",
    "markov_model",
    "methods",
    "models",
    "multilevel_model",
    "plot",
    "posteriors",
    "predict",
    "profile",
    "residuals",
    "save",
    "scores",
    "select",
    "simulate",
    "standard_errors",
    "state_space_model",
    "step",
    "validation",
]
