"""Draws the pictures in `images/`. Run it as `python docs/pictures.py`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import emjax as em

jax.config.update("jax_enable_x64", True)
plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.fontsize": 9})


def save(figure, name):
    path = Path(__file__).parent / "images" / name
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


faithful, normals = pd.DataFrame(em.datasets.faithful()), em.models.GaussianMixture(3)
geyser = em.fit(normals, faithful, restarts=64)

deaths, days = em.datasets.deaths().values()
poissons, start = em.models.PoissonMixture(2), {"weight": [0.3, 0.7], "rate": [1.0, 2.5]}
methods = em.methods.EM(), em.methods.SQUAREM(), em.methods.Auto()
fits = [em.fit(poissons, deaths, start, weights=days, method=method, history=True) for method in methods]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
em.plot.mixture(normals, faithful, geyser, ax=left).set_title("Three normals on Old Faithful", pad=22)
em.plot.convergence(fits, ax=right).set_title("Two Poissons on the death notices", pad=22)
save(figure, "overview.png")

years, chain = pd.DataFrame(em.datasets.discoveries()), em.models.PoissonHMM(2)
chances = em.expect(chain, years["count"], em.fit(chain, years["count"], restarts=8).params)

figure, axes = plt.subplots(5, 2, figsize=(10, 15), layout="constrained")
ax = dict(zip(em.plot.__all__, axes.flat, strict=True))
em.plot.convergence(fits, ax=ax["convergence"])
em.plot.estimates(fits[-1], ax=ax["estimates"])
em.plot.lower_bound(
    poissons, deaths, {"weight": [0.5, 0.5], "rate": [1, 5]}, weights=days, ax=ax["lower_bound"]
)
em.plot.missing_information(normals, faithful, geyser, only=["weight", "mean"], ax=ax["missing_information"])
em.plot.mixture(poissons, deaths, fits[-1], weights=days, ax=ax["mixture"])
em.plot.modes(geyser, ax=ax["modes"])
em.plot.profile(em.profile(poissons, deaths, fits[-1], "weight[0]", weights=days), ax=ax["profile"])
sleep, mixed = pd.DataFrame(em.datasets.sleepstudy()), em.models.LinearMixed()
nights = em.design(sleep, by="subject", y="reaction", x="days", z="days")
em.plot.predictions(mixed, nights, slopes := em.fit(mixed, nights), sleep, "days", ax=ax["predictions"])
em.plot.residuals(mixed, nights, slopes, ax=ax["residuals"])
em.plot.states(chances, series=years["count"], time=years["year"], ax=ax["states"])
for name, own in ax.items():
    own.set_title(name, loc="left", pad=22, fontweight="bold")
save(figure, "plots.png")
