"""A forecast, a plot, a save and load, and a short sample, on an installed package."""

import sys
import warnings
from pathlib import Path

import hpfr_pm as hp

if __name__ == "__main__":
    package = Path(hp.__file__).parent
    assert "site-packages" in package.parts
    assert (package / "py.typed").exists()
    # The README's example needs the `data` extra, and this environment has no extras.
    model = hp.HPFR("hb ~ month + dose", hp.datasets.renal_like(), subject="patient", time="month")
    fit = hp.select(model).fit
    new = {"patient": 1, "month": 13, "dose": 1.5}
    assert 0 < fit.probability(new, below=11, interval="calibrated").item() < 1
    hp.plot.curves(fit).figure.savefig("curves.png")
    fit.save("fit.hpfr")
    assert hp.load("fit.hpfr").predict(seed=1).equals(fit.predict(seed=1))
    with warnings.catch_warnings(action="ignore", category=hp.ConvergenceWarning):  # a short run
        posterior = fit.model.sample(100, tune=100, chains=2, seed=1, progress=False)
    assert abs(posterior.summary().loc["dose", "mean"] - fit.params["dose"]) < fit.se["dose"]
    posterior.idata.to_netcdf("posterior.nc")
    print(f"The installed package works on Python {sys.version.split()[0]}.")
