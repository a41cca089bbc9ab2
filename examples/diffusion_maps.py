"""Fit a ball and two sticks to each voxel of a real diffusion MRI scan, and draw the maps.

The scan is `small_101D`, which comes with dipy: pip install dipy matplotlib
"""

import jax.numpy as jnp
import numpy as np
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from matplotlib import pyplot

import jax_meabc as jm

image, *tables = get_fnames(name="small_101D")
b_values, directions = read_bvals_bvecs(*tables)
scan = load_nifti_data(image)  # 6 × 10 × 10 voxels, each of 102 signals
signals = scan / scan[..., :1]


def axis(polar, azimuth):
    sine = jnp.sin(polar)
    return jnp.stack([sine * jnp.cos(azimuth), sine * jnp.sin(azimuth), jnp.cos(polar)], axis=-1)


def ball_and_sticks(x, ball, diffusivity, f1, polar1, azimuth1, f2, polar2, azimuth2):
    """Water that moves freely, or along one of two fibres (Behrens et al. 2003)."""
    b, gradients = x

    def stick(polar, azimuth):
        return jnp.exp(-b * diffusivity * (gradients @ axis(polar, azimuth)) ** 2)

    fibres = f1 * stick(polar1, azimuth1) + f2 * stick(polar2, azimuth2)
    return ball * jnp.exp(-b * diffusivity) + fibres


# The angles need no bounds. With b in ms/µm², the diffusivity is in µm²/ms.
bounds = {"ball": (0, 1.5), "diffusivity": (0.05, 4), "f1": (0, 1), "f2": (0, 1)}
fit = jm.curve_fit(ball_and_sticks, (b_values / 1000, directions), signals, bounds=bounds)
print(fit)
print(fit[2, 5, 5])
assert fit.success.all()
assert np.median(fit.chi2 / fit.dof) < 0.05**2

# The model is the same with its sticks exchanged, so take the larger one in each voxel.
layer = fit[2]
p = layer.params
is_first = (p["f1"] > p["f2"])[..., None]
fibre = np.where(is_first, axis(p["polar1"], p["azimuth1"]), axis(p["polar2"], p["azimuth2"]))
fraction = p["f1"] + p["f2"]
maps = {
    "diffusivity (µm²/ms)": p["diffusivity"],
    "its standard error": layer.stderr["diffusivity"],
    "fraction in fibres": fraction,
    "main fibre: x, y, z as r, g, b": abs(fibre) * (fraction / fraction.max())[..., None],
}
figure, panels = pyplot.subplots(1, len(maps), figsize=(11, 2.5), layout="constrained")
for panel, (title, values) in zip(panels, maps.items(), strict=True):
    shown = panel.imshow(values)
    panel.set(title=title, xticks=[], yticks=[])
    if values.ndim == 2:
        figure.colorbar(shown)
figure.savefig("diffusion_maps.png", dpi=90)
