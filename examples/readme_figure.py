"""Draw the README's picture: python examples/readme_figure.py [FILE.png]."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

import episim as es

target = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "docs/overview.png")


def ensemble(beta, t_end, title):
    ds = es.simulate("sis_levy", params={"beta": beta}, seeds=4000, t_end=t_end, save_every=0.25)
    return ds.epi.plot.paths(samples=2).opts(title=title, ylim=(-0.03, 1), backend="matplotlib")


# R0 is above 1 at both rates, so without noise the disease would persist at both.
persists = ensemble(1.3, 50, "β = 1.3: the disease persists")
ends = ensemble(0.8, 200, "β = 0.8: R₀ > 1, but noise ends it")

plane = {"beta": np.linspace(0.4, 1.6, 121), "sigma_beta": np.linspace(0, 1, 101)}
phases = es.invasion_exponent("sis_levy", params=plane).epi.plot.phase_diagram()
phases.opts(
    title="Where it persists, and what is proved",
    xlabel="transmission rate β",
    ylabel="white noise on β",
    backend="matplotlib",
)

figure = (persists + ends + phases).opts(
    sublabel_format="", hspace=0.27, fig_inches=4.7, backend="matplotlib"
)
es.save_figure(figure, target, overwrite=True)

# A palette keeps the file small.
picture = Image.open(target).convert("RGB")
picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(target, optimize=True)
