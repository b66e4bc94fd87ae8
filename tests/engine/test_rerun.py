"""`rerun` of ensembles that were sliced, joined or edited."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epinoise as en

ZHAO = en.load("zhao2019")
CASES = pd.DataFrame({"sigma": [0.1, 0.1, 0.3, 0.3], "I": [0.1, 0.2, 0.1, 0.1]})


def ensemble(seed=0, sigma=(0.1, 0.3)):
    return en.simulate(ZHAO, 1, 0.1, 6, 0.2, seed, sweep={"sigma": sigma})


@pytest.mark.parametrize(
    "part",
    [
        {"path": slice(2, 5)},
        {"path": [4, 1], "time": slice(None, None, 2)},
        {"sigma": 1, "path": 3, "time": -1},
    ],
)
def test_a_slice_comes_back_as_that_slice(part):
    given = ensemble().isel(part)
    xr.testing.assert_identical(en.rerun(given), given)
    xr.testing.assert_identical(en.rerun(given, seed=1), ensemble(1).isel(part))


@pytest.mark.parametrize("case", [1, [2, 0], slice(None)])
def test_a_slice_of_cases(case):
    given = en.simulate(ZHAO, 1, n_paths=2, sweep=CASES).isel(case=case)
    xr.testing.assert_identical(en.rerun(given), given)


def test_a_change_sets_its_own_dim_anew():
    given = ensemble().isel(path=[1, 2], time=[0, 1])
    assert en.rerun(given, n_paths=9).I.shape == (2, 9, 2)
    assert en.rerun(given, t_end=2).I.shape == (2, 2, 11)
    assert en.rerun(given, sweep=CASES).I.shape == (4, 2, 2)


@pytest.mark.parametrize(
    "join",
    [
        lambda a, b: xr.concat([a, b], "path"),
        lambda a, b: xr.concat([a, b], "path").assign_coords(path=np.arange(12)),
        lambda a, b: xr.concat([a, b], "path", combine_attrs="drop_conflicts"),
        lambda a, b: xr.concat([a, b], "seed"),
        lambda a, b: xr.concat([a, ensemble(sigma=[0.5])], "sigma"),
    ],
)
def test_joined_ensembles_are_refused(join):
    with pytest.raises(en.ModelError, match="rerun each"):
        en.rerun(join(ensemble(0), ensemble(1)))


@pytest.mark.parametrize(
    "change",
    [
        lambda a, b: xr.concat([a.isel(path=slice(3)), b.isel(path=slice(3, 6))], "path"),
        lambda a, b: a.mean("path", keep_attrs=True),
    ],
)
def test_what_labels_do_not_show_gets_a_warning(change):
    with pytest.warns(en.ModelWarning, match="not the one that was given"):
        en.rerun(change(ensemble(0), ensemble(1)))
