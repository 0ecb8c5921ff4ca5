"""Ready-made models. Each is an `emjax.Model`, built on the public API; three use `_composed_models.py` too."""

from emjax.models._categorical_hmm import CategoricalHMM
from emjax.models._censored_gamma import CensoredGamma
from emjax.models._dirichlet import Dirichlet
from emjax.models._factor_analysis import FactorAnalysis
from emjax.models._gaussian_hmm import GaussianHMM
from emjax.models._gaussian_mixture import GaussianMixture
from emjax.models._glm_mixture import GLMMixture
from emjax.models._glmm import GLMM
from emjax.models._item_response import ItemResponse
from emjax.models._latent_class import LatentClass
from emjax.models._linear_gaussian_ssm import LinearGaussianSSM
from emjax.models._linear_mixed import LinearMixed
from emjax.models._log_linear import LogLinear
from emjax.models._mixture import Mixture
from emjax.models._multivariate_normal import MultivariateNormal
from emjax.models._multivariate_regression import MultivariateRegression
from emjax.models._panel_markov import PanelMarkov
from emjax.models._poisson_hmm import PoissonHMM
from emjax.models._poisson_log_normal import PoissonLogNormal
from emjax.models._poisson_mixture import PoissonMixture
from emjax.models._student_t_regression import StudentTRegression
from emjax.models._topics import Topics

__all__ = [
    "GLMM",
    "CategoricalHMM",
    "CensoredGamma",
    "Dirichlet",
    "FactorAnalysis",
    "GLMMixture",
    "GaussianHMM",
    "GaussianMixture",
    "ItemResponse",
    "LatentClass",
    "LinearGaussianSSM",
    "LinearMixed",
    "LogLinear",
    "Mixture",
    "MultivariateNormal",
    "MultivariateRegression",
    "PanelMarkov",
    "PoissonHMM",
    "PoissonLogNormal",
    "PoissonMixture",
    "StudentTRegression",
    "Topics",
]
